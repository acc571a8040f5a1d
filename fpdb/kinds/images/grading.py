"""Whether one picture is a resized or recompressed copy of another, and which is the better.

Fingerprints cannot see small print, the next shot of a burst or a second page, so the files are compared.
"""

import contextlib
import functools
import io
import os
from collections.abc import Iterator, Mapping

import numpy as np
from PIL import Image

from fpdb.errors import Error, InvalidValueError
from fpdb.kinds.grading import Details, Grader, Member, Preview, Verdict
from fpdb.kinds.images import formats, subtracting
from fpdb.kinds.images.headers import Header, header_of
from fpdb.kinds.images.kind import Images
from fpdb.kinds.images.pictures import Picture, preview, read_picture, turned, unturned
from fpdb.kinds.images.subtracting import Plane, plane, residue
from fpdb.results import Fingerprint

Size = tuple[int, int]

MAX_PIXELS = 9_000_000  # Larger pictures are compared at this size, which is that of A4 at 300 dpi.
MAX_FRAMES = 1_000
MIN_COVERAGE = 0.8  # Below this the files need not be read. Copies have 0.95 or more.
GLANCE = 32  # the side at which two pictures are compared first

# These limits lie a little above what JPEG down to quality 20, WebP and the usual resizers leave, of
# photographs and of screens. `subtracting.Residue` explains the measures.
MAX_GLANCE = 48  # levels; a 100-pixel thumbnail leaves up to 20
MAX_OUTLIER = 1.4  # One changed digit of 12-pixel print gives 5 or more, and still 2 at 70% of the size.
MAX_TYPICAL = 13.0
MAX_GRAIN = 1.3  # times the noise of quantisation. Shots with sensor noise of two levels give 1.6.
SHARPNESS = (-0.27, 0.1)  # A blur of one pixel gives -0.4, and a sharpening filter 0.14 or more.
DEPENDENT, INDEPENDENT = 0.25, 0.5  # Saving again gives under 0.2 as a rule, and originals 0.6 or more.
MIN_NOVELTY = 1.0  # Enlargements give 0.7 to 0.9, and their originals beside a smaller copy 1.1 to 20.

# Roughly how many times the bytes JPEG needs for the same quality. PNG, GIF and BMP here have a palette.
_EFFICIENCY = {"JPEG": 1, "WEBP": 1.4, "JPEG2000": 1.3, "GIF": 0.1, "PNG": 0.15, "BMP": 0.05, "TIFF": 0.5}
_MODERN_EFFICIENCY = 2.0
_STEP_AT_QUALITY_75 = 29  # the mean of the standard table

_SAME = Verdict("same", "It is the same picture as one that is kept.")
_DERIVED = _SAME._replace(is_source=True)
_SUSPECT = Verdict("related", "It seems to be made from an item that is kept.", is_source=True)
_DIFFERENT = Verdict("related", "Its pixels differ by more than resizing and compression explain.")


class PictureGrader(Grader):
    def __init__(self) -> None:
        self._header = functools.cache(header_of)
        self._glance = functools.cache(_glance)
        self._step = functools.cache(_equivalent_step)
        self._read = functools.lru_cache(2)(read_picture)

    def by_fingerprints(self, score: float, details: Details, on_disk: bool) -> Verdict | None:
        if min(details["coverage"], details["query_coverage"]) < MIN_COVERAGE:
            return Verdict("related", "One of the two shows only part of the other.")
        return None if on_disk else Verdict("related", "There are no files to compare.")

    def by_files(self, keeper: Member, other: Member) -> Verdict:
        ours, theirs = self._header(keeper.path), self._header(other.path)
        if verdict := _by_headers(ours, theirs):
            return verdict
        our_size, _, our_glance = self._glance(keeper.path)
        their_size, _, their_glance = self._glance(other.path)
        if not _same_shape(our_size, their_size):
            return Verdict(
                "related", "It has another shape, so one of the two was cropped, padded or turned."
            )
        if np.abs(our_glance - their_glance).max() > MAX_GLANCE:
            return _DIFFERENT
        size = _common_size(our_size, their_size)
        # A JPEG decodes faster at a fraction of its size. Twice what is needed keeps that from showing.
        side = 1 << (2 * min(size)).bit_length()
        first, second = (
            self._read(each.path, min(side, *whole))
            for each, whole in ((keeper, our_size), (other, their_size))
        )
        # A copy may be softer than its original and not sharper, whichever of the two the user prefers.
        swapped = tuple(self.quality(other).values()) > tuple(self.quality(keeper).values())
        if not (_alike(second, first, theirs, ours) if swapped else _alike(first, second, ours, theirs)):
            return _DIFFERENT
        if not _same_transparency(keeper, other, ours, theirs, size):
            return Verdict("related", "It differs in what is transparent.", keep_both=True)
        if theirs.frames > 1 and not _same_frames(keeper, other, ours, theirs):
            return Verdict("related", "Its later pages or frames differ.")
        much_larger = _worth(keeper.path, ours.format) > 2 * _worth(other.path, theirs.format)
        return _by_descent(first, second, ours, theirs, much_larger)

    def quality(self, member: Member) -> Mapping[str, float]:
        header, size, step, cut_off = Header(), _stored_size(member), 0.0, False
        if member.status:
            with contextlib.suppress(Error, OSError):
                header, (size, cut_off, _) = self._header(member.path), self._glance(member.path)
                if header.steps is not None:
                    step = float(header.steps.mean())
                elif not (header.lossless or header.raw):
                    step = self._step(member.path, header.format)
        return {
            "all of its rows": not cut_off,
            "the most pages or frames": header.frames,
            "the most pixels": size[0] * size[1],
            "a lossless coding": header.lossless or header.raw,
            "the most bits for each colour": header.deep,
            "the finest coding": -step,
            "the most tags": header.tags,
            "the sharpest colours": header.full_chroma,
        }

    def identical_details(self, member: Member) -> Details:
        return {
            "corners": ((0.0, 0.0), (1.0, 0.0), (1.0, 1.0), (0.0, 1.0)),
            "coverage": 1.0,
            "query_coverage": 1.0,
        }

    def readable(self, details: Details) -> Details:
        return {"shared": f"{details['query_coverage']:.0%} and {details['coverage']:.0%}"}

    def preview(self, member: Member, fingerprint: Fingerprint, side: int) -> Preview:
        width, height = _stored_size(member)
        facts = [f"{width} \N{MULTIPLICATION SIGN} {height}"] if width else []
        with contextlib.suppress(Error, OSError):
            if member.status:
                header = self._header(member.path)
                facts += [header.format, header.taken and f"taken {header.taken.replace(':', '-', 2)}"]
                return Preview(tuple(filter(None, facts)), preview(member.path, side))
        return Preview((*facts, "drawn from its fingerprint"), Images.thumbnail(fingerprint))


def _stored_size(member: Member) -> Size:
    width, height = member.metadata.get("width"), member.metadata.get("height")
    return (width, height) if type(width) is int and type(height) is int else (0, 0)


def _worth(path: str, file_format: str) -> float:
    """The bytes that a JPEG of the same quality would take."""
    return os.path.getsize(path) * _EFFICIENCY.get(file_format, _MODERN_EFFICIENCY)


def _glance(path: str) -> tuple[Size, bool, Plane]:
    picture = read_picture(path)
    small = picture.resized(GLANCE).mean(axis=2, dtype=np.float32)
    return (picture.width, picture.height), picture.cut_off, small


def _equivalent_step(path: str, file_format: str) -> float:
    """The mean step of a JPEG that is as good. A JPEG's size goes about as the step to the power of -0.6."""
    picture, coded = read_picture(path), io.BytesIO()
    if max(picture.pixels.shape) >= 1 << 16:  # beyond what JPEG holds
        return 0.0
    Image.fromarray(picture.pixels).save(coded, "JPEG", quality=75)
    return float(_STEP_AT_QUALITY_75 * (coded.tell() / _worth(path, file_format)) ** (1 / 0.6))


def _by_headers(ours: Header, theirs: Header) -> Verdict | None:
    if ours.raw or theirs.raw:
        return Verdict(
            "related",
            "A RAW file and a picture made from it are both kept.",
            keep_both=ours.raw != theirs.raw,
        )
    if theirs.has_more:
        return Verdict(
            "related", "It holds more than the picture, such as layers or a video.", keep_both=True
        )
    if ours.frames != theirs.frames or theirs.frames > MAX_FRAMES:
        return Verdict("related", "It has another number of pages or frames, or too many to compare.")
    for field in ("taken", "subsecond"):
        if (one := getattr(ours, field)) and (other := getattr(theirs, field)) and one != other:
            return Verdict("related", "It was taken at another moment.")
    if theirs.deep:
        return Verdict("related", "It has more than 8 bits for each colour, and only 8 are compared.")
    return None


def _same_shape(one: Size, other: Size) -> bool:
    """But for rounding, at each of a few resizings."""
    (width, height), (large_width, large_height) = sorted((one, other))
    return abs(width * large_height - height * large_width) <= 1.5 * (large_width + large_height)


def _common_size(one: Size, other: Size) -> Size:
    width, height = min(one[0], other[0]), min(one[1], other[1])
    scale = min((MAX_PIXELS / (width * height)) ** 0.5, 1)
    return max(round(width * scale), 1), max(round(height * scale), 1)


def _upright(picture: Picture, size: Size, mode: str) -> Image.Image:
    image, (across, down) = Image.fromarray(picture.pixels), picture.extent
    box = (0, 0, across * image.width, down * image.height)
    image = image.resize(size[::-1] if picture.orientation >= 5 else size, Image.Resampling.LANCZOS, box, 3)
    return Image.fromarray(turned(np.asarray(image), picture.orientation)).convert(mode)


def _alike(first: Picture, second: Picture, ours: Header, theirs: Header) -> bool:
    sizes = (first.width, first.height), (second.width, second.height)
    size, resized = _common_size(*sizes), sizes[0] != sizes[1]
    if not resized and ours.lossless and theirs.lossless:
        return np.array_equal(
            turned(first.pixels, first.orientation), turned(second.pixels, second.orientation)
        )
    channels = list(zip(*(_upright(each, size, "YCbCr").split() for each in (first, second)), strict=True))
    luma = residue(plane(channels[0][0], size), plane(channels[0][1], size), 3, resized)
    # Coarser coding excuses more of a shift in brightness, and in colour.
    if luma.outlier > MAX_OUTLIER or luma.typical > MAX_TYPICAL or luma.cast > 1 + 0.2 * luma.typical:
        return False
    if not SHARPNESS[0] <= luma.sharpness <= SHARPNESS[1]:
        return False
    if not resized and all(each.lossless or each.steps is not None for each in (ours, theirs)):
        noises = [
            subtracting.quantisation_noise(each.steps) for each in (ours, theirs) if each.steps is not None
        ]
        if luma.grain > MAX_GRAIN * (np.linalg.norm(noises) + 0.1):
            return False
    quarter = max(size[0] // 4, 1), max(size[1] // 4, 1)  # which is all of the chroma that codecs keep well
    for one, other in channels[1:]:
        chroma = residue(plane(one, quarter), plane(other, quarter), 4, resized)
        if (
            chroma.outlier > MAX_OUTLIER
            or chroma.typical > MAX_TYPICAL
            or chroma.cast > 0.9 + 0.3 * luma.typical
        ):
            return False
    return True


def _by_descent(first: Picture, second: Picture, ours: Header, theirs: Header, much_larger: bool) -> Verdict:
    """Enlarging a picture, or saving it again more finely, makes a copy that only seems the better one."""
    size = second.width, second.height
    if any(each.pixels[..., 0].size < each.width * each.height for each in (first, second)):
        return _SAME  # A JPEG that was decoded at a fraction of its size no longer shows its coding.
    if first.width * first.height > size[0] * size[1]:
        larger, smaller = _stored_luma(first, first.orientation), _stored_luma(second, first.orientation)
        return _SUSPECT if subtracting.novelty(larger, ours.steps, smaller) < MIN_NOVELTY else _SAME
    if (first.width, first.height) != size or theirs.lossless:
        return _SAME
    grid = (first if theirs.steps is None else second).orientation
    mine, other = (np.asarray(_stored_luma(each, grid), np.float32) for each in (first, second))
    if ours.lossless and np.abs(mine - other).mean() < 0.05:
        return _DERIVED
    if theirs.steps is None:
        if ours.steps is None:
            return _SAME
        is_export = theirs.format == "HEIF" and theirs.taken  # Phones take HEIC, and export JPEG.
        return _DERIVED if is_export or subtracting.was_rounded_from(other, mine, ours.steps) else _SAME
    if ours.lossless or ours.steps is not None:
        own_steps = ours.steps if first.orientation == second.orientation else None
        independence = subtracting.independence(mine, own_steps, other, theirs.steps)
        return _SAME if independence > INDEPENDENT else _DERIVED if independence < DEPENDENT else _SUSPECT
    # The quality of other formats was only estimated, so the JPEG stays unless it was made from ours.
    if (ours.format == "HEIF" and ours.taken) or subtracting.was_rounded_from(mine, other, theirs.steps):
        return _SAME
    return _SUSPECT if much_larger else _DERIVED


def _stored_luma(picture: Picture, orientation: int) -> Image.Image:
    """As a file with this orientation holds it. The blocks of a JPEG start at the corner of that."""
    luma = np.asarray(Image.fromarray(picture.pixels).convert("L"))
    return Image.fromarray(unturned(turned(luma, picture.orientation), orientation))


@contextlib.contextmanager
def _decoding(member: Member) -> Iterator[Image.Image]:
    try:
        with open(member.path, "rb") as file:
            image = formats.open_picture(file, member.path)
            yield image if isinstance(image, Image.Image) else Image.fromarray(image)
    except Exception as error:  # given a damaged file, Pillow's decoders raise errors of every type
        raise InvalidValueError(f"{member.path} cannot be decoded ({error}).") from error


def _opacity(member: Member, header: Header, size: Size) -> Plane:
    if not header.transparent:
        return np.full(size[::-1], 255, np.float32)
    with _decoding(member) as image:
        return plane(image.convert("RGBA").getchannel("A"), size)


def _same_transparency(keeper: Member, other: Member, ours: Header, theirs: Header, size: Size) -> bool:
    """Pictures are compared as they look on white, where white and nothing look alike."""
    if not (ours.transparent or theirs.transparent):
        return True
    found = residue(_opacity(keeper, ours, size), _opacity(other, theirs, size), floor=4, resized=True)
    return found.outlier <= MAX_OUTLIER and found.typical <= MAX_TYPICAL


def _same_frames(keeper: Member, other: Member, ours: Header, theirs: Header) -> bool:
    with _decoding(keeper) as first, _decoding(other) as second:
        for frame in range(theirs.frames):
            first.seek(frame)
            second.seek(frame)
            if not (
                _same_shape(first.size, second.size)
                and _alike(read_picture(first), read_picture(second), ours, theirs)
            ):
                return False
    return True
