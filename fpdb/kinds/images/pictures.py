"""Turn any source of a picture into upright, opaque, 8-bit RGB pixels."""

import contextlib
import io
import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.pixels import resize, resize_grey
from fpdb.errors import (
    DecodingWarning,
    Error,
    InvalidTypeError,
    InvalidValueError,
    MissingFileError,
    StorageError,
)
from fpdb.kinds.images import formats
from fpdb.kinds.images.formats import EXIF_ORIENTATION, MAX_PIXELS, check_size
from fpdb.media.sources import can_seek, name_of
from fpdb.wording import cause_of

if TYPE_CHECKING:
    from PIL.Image import Image

PictureSource: TypeAlias = Union[str, os.PathLike[str], IO[bytes], "Image", NDArray[Any]]
Pixels: TypeAlias = NDArray[np.uint8]

DECODED_SIDE = 128  # a JPEG is decoded at the least scale that leaves this many pixels each way
MAX_BLANK_FRAMES = 16  # how far into an animation to look for a frame that shows something
BLANK_RANGE = 6  # in levels of 255: what compression can add to a flat colour
MOST_MISSING = 0.15  # the share of a JPEG's rows that may be cut off


@dataclass(frozen=True)
class Picture:
    """Decoded pixels, with the size that the picture has when it is shown upright."""

    pixels: Pixels
    width: int
    height: int
    orientation: int = 1  # as EXIF numbers them
    extent: tuple[float, float] = (1.0, 1.0)  # a JPEG decoded at reduced size ends within its last pixel
    cut_off: bool = False
    file: tuple[str, bytes] | None = None  # its name and bytes, if it may have to be decoded again

    def sharper(self, least_side: int) -> "Picture":
        if self.file is None:
            return self
        name, data = self.file
        with _explaining(name):
            return _from_file(io.BytesIO(data), name, least_side)

    def resized(self, side: int) -> Pixels:
        """The upright picture as side x side mean colours."""
        small = resize(self.pixels, np.array([[0.0, 0.0, *self.extent]]), side)[0]
        return np.ascontiguousarray(turned(small, self.orientation))

    def grey(self, width: int, height: int) -> Pixels:
        """The upright picture's luma at this size."""
        size = (height, width) if self.orientation >= 5 else (width, height)
        return np.ascontiguousarray(turned(resize_grey(self.pixels, self.extent, *size), self.orientation))


def turned(pixels: Pixels, orientation: int) -> Pixels:
    """A view of the pixels as they are shown under an EXIF orientation, 1 to 8."""
    if orientation >= 5:
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def unturned(pixels: Pixels, orientation: int) -> Pixels:
    """The reverse of `turned`. Each orientation undoes itself, but for the two quarter turns."""
    return turned(pixels, {6: 8, 8: 6}.get(orientation, orientation))


def preview(source: PictureSource, side: int = 320) -> bytes:
    """An upright JPEG of the picture that is at most `side` pixels each way."""
    picture = read_picture(source, side)
    return encode(turned(picture.pixels, picture.orientation), "JPEG", side)


def encode(pixels: Pixels, file_format: str, side: int) -> bytes:
    from PIL import Image

    image, coded = Image.fromarray(pixels), io.BytesIO()
    image.thumbnail((side, side))
    image.save(coded, file_format, quality=85)
    return coded.getvalue()


def read_picture(source: PictureSource, least_side: int = DECODED_SIDE, later_side: int = 0) -> Picture:
    """Decode a path, a binary file, a Pillow image or an array. The source is left as it was.

    `later_side` is the most that `Picture.sharper` will be asked for.
    """
    from PIL import Image

    if isinstance(source, np.ndarray):
        return _from_array(source)
    if isinstance(source, Image.Image):
        with _explaining("The Pillow image"):
            check_size("The Pillow image", *source.size)
            return _from_image(source)
    name = _describe(source)
    with _explaining(name), _opened(source) as file:
        file = file if can_seek(file) else io.BytesIO(file.read())
        picture = _from_file(file, name, least_side)
        if min(picture.pixels.shape[:2]) < min(later_side, picture.width, picture.height):
            file.seek(0)
            picture = replace(picture, file=(name, file.read()))
    if picture.cut_off:
        message = f"{name} is cut off near its end. The rest of it is used."
        warnings.warn(message, DecodingWarning, stacklevel=2)
    return picture


def _describe(source: object) -> str:
    if (name := name_of(source)) is not None:
        return name
    raise InvalidTypeError(
        "A picture is a path, a file opened in binary mode, a Pillow image or a numpy array, "
        f"not {type(source).__name__}."
    )


def _opened(source: str | os.PathLike[str] | IO[bytes]) -> contextlib.AbstractContextManager[IO[bytes]]:
    return open(source, "rb") if isinstance(source, str | os.PathLike) else contextlib.nullcontext(source)


@contextlib.contextmanager
def _explaining(name: str) -> Iterator[None]:
    from PIL import Image

    try:
        yield
    except Error:
        raise
    except FileNotFoundError:
        raise MissingFileError(f"{name} does not exist. Check the path.") from None
    except Image.DecompressionBombError:
        raise InvalidValueError(
            f"{name} has too many pixels (the limit is {MAX_PIXELS:,}). Scale it down."
        ) from None
    except Exception as error:  # given a damaged file, Pillow's decoders raise errors of every type
        if isinstance(error, OSError) and error.strerror:
            raise StorageError(f"{name} cannot be read: {cause_of(error)}.") from error
        raise InvalidValueError(f"{name} cannot be decoded ({error}). Use a sound copy.") from error


def _from_file(file: IO[bytes], name: str, least_side: int) -> Picture:
    image = formats.open_picture(file, name)
    if isinstance(image, np.ndarray):
        return _from_array(image)
    try:
        return _decoded(image, name, least_side)
    except OSError as error:
        if not (formats.is_jpeg(image) and "truncated" in str(error) and getattr(image, "fp", file) is file):
            raise
    file.seek(0)
    return _from_cut_off_jpeg(file.read(), name, least_side)


def _from_cut_off_jpeg(data: bytes, name: str, least_side: int) -> Picture:
    """Given an end marker, the decoder fills the missing rows with grey."""
    image = formats.by_pillow(io.BytesIO(data + b"\xff\xd9"))
    assert image is not None
    picture = _decoded(image, name, least_side)
    last_rows = picture.pixels[-math.ceil(MOST_MISSING * len(picture.pixels)) :]
    if (last_rows == (64 if image.mode == "CMYK" else 128)).all():
        raise InvalidValueError(
            f"{name} cannot be decoded: over {MOST_MISSING:.0%} of it is cut off. Use a sound copy."
        )
    return replace(picture, cut_off=True)


def _decoded(image: "Image", name: str, least_side: int) -> Picture:
    width, height = image.size
    draft = image.draft(None, (least_side, least_side))
    check_size(name, *image.size)
    picture = _from_image(image)
    if draft:
        extent = (draft[1][2] / image.width, draft[1][3] / image.height)
        width, height = (height, width) if picture.orientation >= 5 else (width, height)
        return replace(picture, width=width, height=height, extent=extent)
    for frame in range(1, MAX_BLANK_FRAMES):
        if not (getattr(image, "is_animated", False) and _is_flat(picture.pixels)):
            break
        try:
            image.seek(frame)
        except EOFError:
            break
        check_size(f"Frame {frame} of the animation", *image.size)
        picture = _from_image(image)
    return picture


def _from_image(image: "Image") -> Picture:
    with formats.loading(image):
        image.load()  # first, because loading a TIFF turns it upright and drops its orientation
    if image.mode.startswith(("I", "F")):
        values = np.asarray(image)
        pixels = _to_rgb(np.nan_to_num(values, posinf=0, neginf=0)[..., None])
        if "transparency" in image.info:
            pixels = _flatten(np.dstack([pixels, np.uint8(255) * (values != image.info["transparency"])]))
    elif image.has_transparency_data:
        pixels = _flatten(np.asarray(image.convert("RGBA")))
    else:
        pixels = np.asarray(image if image.mode == "RGB" else image.convert("RGB"))
    orientation = _orientation(image)
    width, height = image.size[::-1] if orientation >= 5 else image.size
    return Picture(pixels, width, height, orientation)


def _orientation(image: "Image") -> int:
    try:
        orientation = image.getexif().get(EXIF_ORIENTATION, 1)
    except Exception:  # viewers show a picture whose EXIF is damaged, so fpdb reads it too
        return 1
    return int(orientation) if orientation in range(1, 9) else 1


def _from_array(array: NDArray[Any]) -> Picture:
    channels = array[..., None] if array.ndim == 2 else array
    if channels.ndim != 3 or not 1 <= channels.shape[2] <= 4 or array.dtype.kind not in "buif":
        raise InvalidValueError(
            "A picture's array holds real numbers as height x width, or height x width x 1 to 4 channels, "
            f"not {array.dtype} of shape {array.shape}."
        )
    height, width = array.shape[:2]
    check_size("The array", width, height)
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise InvalidValueError("The picture's array holds NaN or infinity. Replace those values.")
    if channels.shape[2] in (2, 4):
        pixels = _flatten(np.dstack([_to_rgb(channels[..., :-1]), _to_bytes(channels[..., -1])]))
    else:
        pixels = _to_rgb(channels)
    return Picture(pixels, width, height)


def _to_rgb(channels: NDArray[Any]) -> Pixels:
    return np.ascontiguousarray(np.broadcast_to(_to_bytes(channels), (*channels.shape[:2], 3)))


def _to_bytes(values: NDArray[Any]) -> Pixels:
    """Scale by the depth that the values use, since 16-bit files often hold 10 or 12 bits."""
    if values.dtype == np.uint8:
        return values
    if values.dtype.kind in "bf":
        values = values.astype(np.promote_types(values.dtype, np.float32))
    if (least := values.min()) < 0:
        values = values / 2 - least / 2
        values /= values.max() or 1
    peak = values.max()
    if values.dtype.kind == "f":
        # Filters overshoot, so a peak a little above 1 still means a scale of 0 to 1.
        values = np.rint(np.minimum(values * (255 if peak < 2 else 255 / max(peak, 255)), 255))
    else:
        values = values >> max(int(peak).bit_length() - 8, 0)
    return np.asarray(values, np.uint8)


def _flatten(rgba: Pixels) -> Pixels:
    """The picture on white, or on black if nothing of it would show on white."""
    pixels = np.empty((*rgba.shape[:2], 3), np.uint8)
    rows = max(1, 2**18 // rgba.shape[1])
    for background in (255, 0):
        for top in range(0, len(rgba), rows):
            strip = rgba[top : top + rows]
            alpha = strip[..., 3:].astype(np.uint16)
            pixels[top : top + rows] = (strip[..., :3] * alpha + background * (255 - alpha) + 127) // 255
        if pixels.min() < 255 - BLANK_RANGE:
            break
    return pixels


def _is_flat(pixels: Pixels) -> bool:
    return all(np.ptp(pixels[..., channel]) <= BLANK_RANGE for channel in range(3))
