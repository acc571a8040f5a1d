import io
import struct
import sys
import warnings

import imagecodecs
import numpy as np
import pillow_heif
import pytest
from pictures import coded, photograph
from PIL import Image

import fpdb
from fpdb.kinds.images import formats
from fpdb.kinds.images.pictures import read_picture


def distance(source, expected):
    picture = read_picture(source)
    assert (picture.width, picture.height) == expected.size
    return np.abs(picture.resized(32).astype(int) - read_picture(expected).resized(32)).mean()


@pytest.mark.parametrize(("orientation", "turn"), [(1, 0), (6, -90)])
def test_heic_is_read_upright(orientation, turn):
    image, file = photograph(0).reduce(2), io.BytesIO()
    (exif := Image.Exif())[0x0112] = orientation
    pillow_heif.from_pillow(image).save(file, exif=exif.tobytes(), enc_params={"preset": "ultrafast"})
    assert distance(file, image.rotate(turn, expand=True)) < 3
    with pytest.raises(fpdb.Error, match="cannot be decoded"):
        read_picture(io.BytesIO(file.getvalue()[:-300]))


@pytest.mark.parametrize("size", [(256, 192), (64, 40), (77, 601)])
@pytest.mark.parametrize("container", [False, True])
def test_jpeg_xl_is_read_and_its_size_is_known_before(size, container):
    image = photograph(0).resize(size)
    data = bytes(imagecodecs.jpegxl_encode(np.asarray(image), effort=1, usecontainer=container))
    assert formats._jpeg_xl_size(data) == size
    assert distance(io.BytesIO(data), image) < 2


def dng(preview, orientation):
    """A TIFF with a JPEG preview, and behind it a black mosaic of 256 x 192 pixels."""

    def directory(tags):
        entries = (struct.pack("<HHII", tag, *entry) for tag, entry in sorted(tags.items()))
        return struct.pack("<H", len(tags)) + b"".join(entries).ljust(498, b"\0")

    def longs(tags):
        return {tag: (4, 1, value) for tag, value in {256: 256, 257: 192, 278: 192, **tags}.items()}

    mosaic = bytes(2 * 256 * 192)
    first = longs({254: 1, 258: 8, 259: 7, 262: 6, 273: 1008, 277: 3, 279: len(preview), 330: 508})
    first |= {274: (3, 1, orientation), 50706: (1, 4, 0x0401)}
    second = longs({254: 0, 258: 16, 259: 1, 262: 32803, 273: 1008 + len(preview), 277: 1, 279: len(mosaic)})
    second |= {33421: (3, 2, 0x00020002), 33422: (1, 4, 0x02010100)}
    return b"II*\0\x08\0\0\0" + directory(first) + directory(second) + preview + mosaic


def test_raw_file_is_read_by_its_preview(tmp_path):
    (tmp_path / "a.DNG").write_bytes(dng(coded(photograph(0), quality=95).read(), 6))
    assert distance(tmp_path / "a.DNG", photograph(0).rotate(-90, expand=True)) < 2


@pytest.mark.parametrize(("name", "module"), [("a.nef", "rawpy"), ("a.jxl", "imagecodecs")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_bytes(b"\xff\x0a" + bytes(20))
    with pytest.raises(fpdb.Error, match=f"pip install {module}"):
        read_picture(tmp_path / name)


@pytest.mark.parametrize("progressive", [False, True])
@pytest.mark.parametrize("mode", ["RGB", "L", "CMYK"])
def test_a_jpeg_that_is_cut_off_near_its_end_is_used_with_a_warning(mode, progressive):
    image = photograph(0).resize((512, 384)).convert(mode)
    data = coded(image, quality=90, progressive=progressive).read()
    with pytest.warns(fpdb.DecodingWarning, match="cut off near its end"):
        assert distance(io.BytesIO(data[: len(data) * 95 // 100]), image) < 6
    with warnings.catch_warnings(action="ignore"):
        assert distance(io.BytesIO(data[:-2]), image) < 2
    with pytest.raises(fpdb.Error, match="cut off"):
        read_picture(io.BytesIO(data[: len(data) // (12 if progressive else 2)]))


def test_pillows_limit_on_pixels_is_neither_applied_nor_changed(monkeypatch):
    files = [coded(photograph(0), file_format) for file_format in ("JPEG", "PNG", "TIFF", "WEBP")]
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 40_000)
    with warnings.catch_warnings(action="error"):
        assert [read_picture(file).width for file in files] == [256] * 4
    assert Image.MAX_IMAGE_PIXELS == 40_000


def test_a_jpeg_of_200_megapixels_is_decoded_small():
    """Its header is enlarged, and the decoder makes up the pixels."""
    data = coded(Image.new("L", (8, 8))).read()

    def sized(width, height):
        at = data.index(b"\xff\xc0") + 5
        return io.BytesIO(data[:at] + struct.pack(">HH", height, width) + data[at + 4 :])

    assert read_picture(sized(16_320, 12_240)).pixels.shape == (1530, 2040, 3)
    with pytest.raises(fpdb.Error, match="260,000,000"):
        read_picture(sized(20_000, 20_000))
