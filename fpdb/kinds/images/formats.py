"""Open a picture's file with the decoder for its format, within limits of size."""

import contextlib
import importlib
import io
import os
import re
import struct
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import IO, TYPE_CHECKING, Any

from numpy.typing import NDArray

from fpdb.errors import InvalidValueError
from fpdb.system import fork_lock

if TYPE_CHECKING:
    from PIL.Image import Image

MAX_PIXELS = 120_000_000
MAX_JPEG_PIXELS = 260_000_000  # Phones take 200 million, and a JPEG is decoded at an eighth of its size.
MAX_SIDE = 1_000_000
EXIF_ORIENTATION = 0x0112

# Pillow knows more, but hands some of them to outside programs, such as EPS to Ghostscript.
FORMATS = "JPEG PNG WEBP GIF TIFF BMP AVIF JPEG2000 ICO PPM PSD QOI PCX TGA".split()  # noqa: SIM905

# Most of these are TIFFs, in which Pillow would find only a tiny thumbnail or the sensor's mosaic.
RAW_SUFFIXES = frozenset(
    ".3fr .arw .cr2 .cr3 .crw .dcr .dng .erf .iiq .kdc .mef .mos .mrw .nef .nrw .orf .pef .raf .raw .rw2 "  # noqa: SIM905
    ".rwl .sr2 .srf .srw .x3f".split()
)
_RAW_SIGNATURE = re.compile(rb"II\*\0....CR\x02|....ftypcrx |FUJIFILMCCD-RAW|II(RO|RS|U\0)", re.DOTALL)
_HEIF_SIGNATURE = re.compile(rb"....ftyp(hei[cmsx]|hev[cmsx]|m[is]f1)", re.DOTALL)
_JPEG_XL_SIGNATURE = re.compile(rb"\xff\x0a|\0\0\0\x0cJXL ")

_one_giant_at_a_time = fork_lock()


def check_size(name: str, width: int, height: int, limit: int = MAX_PIXELS) -> None:
    if not width * height:
        raise InvalidValueError(f"{name} has no pixels: it is {width} x {height}.")
    if width * height > limit or max(width, height) > MAX_SIDE:
        raise InvalidValueError(
            f"{name} has too many pixels: {width} x {height} "
            f"(the limit is {limit:,}, and {MAX_SIDE:,} a side). Scale it down."
        )


def is_jpeg(image: "Image") -> bool:
    return image.format in ("JPEG", "MPO")


def is_raw(name: str, head: bytes) -> bool:
    has_raw_suffix = os.path.splitext(name)[1].lower() in RAW_SUFFIXES and not head.startswith(b"\xff\xd8")
    return has_raw_suffix or bool(_RAW_SIGNATURE.match(head))


def open_picture(file: IO[bytes], name: str) -> "Image | NDArray[Any]":
    """A Pillow image, which may not be loaded yet, or the upright pixels. The file must be seekable."""
    file.seek(0)
    head = file.read(16)
    file.seek(0)
    if is_raw(name, head):
        return _raw_preview(file, name)
    if _JPEG_XL_SIGNATURE.match(head):
        return _jpeg_xl(file.read(), name)
    if (image := by_pillow(file)) is not None:
        check_size(name, *image.size, MAX_JPEG_PIXELS if is_jpeg(image) else MAX_PIXELS)
        return image
    if _HEIF_SIGNATURE.match(head):
        return _heif(file, name)
    raise InvalidValueError(
        f"{name} is not a picture in a format that fpdb reads. Convert it to JPEG or PNG."
    )


def by_pillow(file: IO[bytes]) -> "Image | None":
    """Like `Image.open`, but without its limit on pixels, which only a global setting can change."""
    from PIL import Image

    file.seek(0)
    head = file.read(16)
    for load_plugins, formats in ((Image.preinit, FORMATS[:2]), (Image.init, FORMATS[2:])):
        load_plugins()
        for factory, accepts in (Image.OPEN[known] for known in formats if known in Image.OPEN):
            if accepts is None or accepts(head) is True:
                file.seek(0)
                with contextlib.suppress(SyntaxError, IndexError, TypeError, struct.error):  # not this format
                    return factory(file, "")
    return None


@contextlib.contextmanager
def loading(image: "Image") -> Iterator[None]:
    """Keep Pillow from calling a picture an attack that is within our own limit."""
    from PIL import Image

    if image.width * image.height <= (Image.MAX_IMAGE_PIXELS or MAX_PIXELS):
        yield
        return
    with (
        _one_giant_at_a_time,
        warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
    ):
        yield


def _extra(module: str, extra: str, name: str, what: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InvalidValueError(
            f"{name} is {what}, which needs fpdb's extra '{extra}'. Run: pip install {module}"
        ) from None


def _heif(file: IO[bytes], name: str) -> "Image":
    """The primary picture. Its container says how to turn it, and then its EXIF does not count."""
    import pi_heif

    file.seek(0)
    heif = pi_heif.open_heif(file)
    check_size(name, *heif.size)
    image: Image = heif.to_pillow()
    image.info.clear()
    return image


def _raw_preview(file: IO[bytes], name: str) -> "Image":
    """The picture that the camera developed, or else one that is developed at half size."""
    from PIL import Image

    rawpy = _extra("rawpy", "raw", name, "a camera's RAW file")
    with rawpy.imread(file) as raw:
        check_size(name, raw.sizes.raw_width, raw.sizes.raw_height, MAX_JPEG_PIXELS)
        try:
            preview = raw.extract_thumb().data
        except (rawpy.LibRawNoThumbnailError, rawpy.LibRawUnsupportedThumbnailError):
            return Image.fromarray(raw.postprocess(half_size=True, use_camera_wb=True))
        orientation = {3: 3, 5: 8, 6: 6}.get(raw.sizes.flip, 1)
    image = by_pillow(io.BytesIO(preview)) if isinstance(preview, bytes) else Image.fromarray(preview)
    if image is None:
        raise InvalidValueError(f"The preview in {name} is damaged. Use a sound copy.")
    check_size(name, *image.size, MAX_JPEG_PIXELS)
    image.getexif()[EXIF_ORIENTATION] = orientation
    return image


def _jpeg_xl(data: bytes, name: str) -> NDArray[Any]:
    imagecodecs = _extra("imagecodecs", "jxl", name, "a JPEG XL file")
    check_size(name, *_jpeg_xl_size(data))
    pixels: NDArray[Any] = imagecodecs.jpegxl_decode(data, 0, numthreads=1)
    return pixels[0] if pixels.ndim == 4 else pixels


def _jpeg_xl_size(data: bytes) -> tuple[int, int]:
    """From the size header of ISO/IEC 18181-1, since the decoder cannot be asked before it decodes."""
    start = 0
    while not data.startswith(b"\xff\x0a", start):  # go from box to box
        length, box = struct.unpack_from(">I4s", data, start)
        body = start + (16 if length == 1 else 8)
        length = struct.unpack_from(">Q", data, start + 8)[0] if length == 1 else length
        start = {b"jxlc": body, b"jxlp": body + 4}.get(box, start + max(length, 8))
    bits = int.from_bytes(data[start + 2 : start + 12], "little")

    def take(count: int) -> int:
        nonlocal bits
        bits, value = divmod(bits, 1 << count)
        return value

    def side() -> int:
        return 8 * (take(5) + 1) if small else take((9, 13, 18, 30)[take(2)]) + 1

    small = take(1)
    height, ratio = side(), take(3)
    wide, high = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))[ratio - 1]
    return (height * wide // high if ratio else side()), height
