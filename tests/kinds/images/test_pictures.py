import io
import os
import struct
import zlib

import numpy as np
import pytest
from pictures import coded, photograph
from PIL import Image, ImageOps
from systems import roomy_pipe

import fpdb
from fpdb._kernels.pixels import resize
from fpdb._kernels.wavelets import NO_WAVELET, top_wavelets
from fpdb.kinds.images.pictures import preview, read_picture


def small(source):
    return read_picture(source).resized(32).astype(int)


def test_resizing_takes_the_mean_of_each_area():
    pixels = np.random.default_rng(0).integers(0, 256, (45, 70, 3), np.uint8)
    fine = pixels.repeat(8, axis=0).repeat(8, axis=1)
    means = fine.reshape(8, 45, 8, 70, 3).mean(axis=(1, 3))
    assert np.abs(resize(pixels, np.array([[0.0, 0, 1, 1]]), 8)[0] - means).max() <= 0.51
    assert (resize(pixels, np.array([[0.1, 0.2, 0.2, 16 / 45]]), 7)[0] == pixels[9:16, 7:14]).all()


def haar_matrix(size):
    if size == 1:
        return np.ones((1, 1))
    return np.vstack([np.kron(haar_matrix(size // 2), [1, 1]), np.kron(np.eye(size // 2), [1, -1])]) / 2**0.5


@pytest.mark.parametrize("shape", [(32, 32), (8, 64)])
def test_top_wavelets_are_those_of_the_orthonormal_haar_transform(shape):
    plane = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    coefficients = (haar_matrix(shape[0]) @ plane @ haar_matrix(shape[1]).T).ravel()
    strongest = np.sort(1 + np.argsort(-np.abs(coefficients[1:]))[:50])
    assert (top_wavelets(plane[None], 50)[0] == 2 * strongest + (coefficients[strongest] < 0)).all()


def test_wavelets_leave_out_zeros_and_prefer_low_positions():
    stripes = np.tile(np.float32([1, 0]), (1, 4, 4))
    assert top_wavelets(stripes, 6).tolist() == [[8, 10, 12, 14, NO_WAVELET, NO_WAVELET]]
    assert top_wavelets(stripes, 2).tolist() == [[8, 10]]


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("file_format", ["JPEG", "PNG", "TIFF"])
def test_exif_orientation_is_honoured(orientation, file_format):
    exif = Image.Exif()
    exif[0x0112] = orientation
    data = coded(photograph(0), file_format, exif=exif).read()
    upright = ImageOps.exif_transpose(Image.open(io.BytesIO(data)))
    picture = read_picture(io.BytesIO(data))
    assert (
        (picture.width, picture.height)
        == upright.size
        == Image.open(io.BytesIO(preview(io.BytesIO(data)))).size
    )
    assert np.abs(picture.resized(32) - small(np.asarray(upright))).max() <= 1


def test_every_mode_and_depth_shows_the_same_picture():
    colour, grey = photograph(1), np.asarray(photograph(1).convert("L"))
    for source in (
        coded(colour.convert("CMYK"), quality=95),
        coded(colour.quantize(), "GIF"),
        colour.convert("YCbCr"),
        np.asarray(colour) / 255,
        np.asarray(colour).astype(np.uint16) * 257,
    ):
        assert np.abs(small(source) - small(colour)).mean() < 2
    for depth in (257, 16):
        assert (small(coded(Image.fromarray(grey.astype(np.uint16) * depth), "PNG")) == small(grey)).all()


def test_hidden_pixels_do_not_count():
    alpha = np.zeros((192, 256), np.uint8)
    alpha[40:150, 60:200] = 255
    shown = np.where(alpha[..., None], photograph(0), 255).astype(np.uint8)
    for hidden in (1, 2):
        rgba = np.dstack([np.where(alpha[..., None], shown, photograph(hidden)), alpha])
        assert (small(coded(Image.fromarray(rgba), "PNG")) == small(shown)).all()
    assert np.ptp(small(np.dstack([np.full((192, 256, 3), 255, np.uint8), alpha]))) == 255


def test_animation_stands_for_its_first_frame_that_shows_something():
    frames = [Image.new("RGB", (256, 192)), photograph(0), photograph(1)]
    animation = coded(frames[0], "PNG", save_all=True, append_images=frames[1:])
    assert (small(animation) == small(photograph(0))).all()


def test_large_jpeg_is_decoded_at_reduced_size():
    picture = read_picture(coded(photograph(0).resize((2051, 1537)), quality=90))
    assert (picture.width, picture.height, picture.pixels.shape) == (2051, 1537, (193, 257, 3))
    assert np.abs(picture.resized(32) - small(photograph(0))).mean() < 1


def test_pipe_is_read():
    reading, writing = roomy_pipe()
    os.write(writing, (data := coded(photograph(0).reduce(4), "GIF").read()))
    os.close(writing)
    with open(reading, "rb") as pipe:
        assert (small(pipe) == small(io.BytesIO(data))).all()


@pytest.mark.parametrize("side", [12_000, 60_000])
def test_picture_past_the_limit_is_refused_before_decoding(side):
    data = coded(Image.new("1", (1, 1)), "PNG").read()
    header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
    with pytest.raises(fpdb.Error, match="120,000,000"):
        read_picture(io.BytesIO(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:]))


def test_bad_sources_get_clear_errors(tmp_path):
    cut_off = io.BytesIO(coded(photograph(0)).read(1500))
    for source, message in [
        (tmp_path / "gone.jpg", "gone.jpg does not exist"),
        (tmp_path, "cannot be read"),
        (io.BytesIO(b"%!PS-Adobe-3.0 EPSF-3.0"), "not a picture"),
        (cut_off, "cannot be decoded"),
        (io.StringIO(), "binary mode"),
        (np.zeros((0, 5)), "no pixels"),
        (np.zeros((4, 4, 7)), "shape"),
        (np.full((4, 4), np.nan), "NaN"),
    ]:
        with pytest.raises(fpdb.Error, match=message):
            read_picture(source)
