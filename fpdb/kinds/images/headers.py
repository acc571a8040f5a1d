"""What a picture's file says about itself besides its pixels: how it is coded, and what else it holds."""

import os
import re
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from fpdb.kinds.images.formats import FORMATS
from fpdb.kinds.images.subtracting import Steps

RAW_SUFFIXES = frozenset(
    ".3fr .arw .cr2 .cr3 .crw .dcr .dng .erf .iiq .kdc .mef .mos .mrw .nef .nrw .orf .pef .raf .raw .rw2 "  # noqa: SIM905
    ".rwl .sr2 .srf .srw .x3f".split()
)

_LOSSLESS = {"PNG", "BMP", "TIFF", "PPM", "QOI", "PCX", "TGA", "PSD", "ICO"}
_PROJECTS = {"PSD", "ICO"}  # Layers and further sizes lie behind the picture that is shown.
_EXIF, _GPS, _TAKEN, _SUBSECOND, _DNG_VERSION = 0x8769, 0x8825, 0x9003, 0x9291, 0xC612
_MOTION = re.compile(rb"(MotionPhoto|MicroVideo)(=.1|>1)|MotionPhoto_Data")
_HEAD_BYTES = 1 << 18


class Header(NamedTuple):
    format: str = ""
    """As Pillow names it. The rest is unknown for a format that Pillow does not read."""
    raw: bool = False
    lossless: bool = False
    deep: bool = False
    """More than 8 bits a channel."""
    steps: Steps | None = None
    full_chroma: bool = True
    transparent: bool = False
    """It has a way to be; it may be opaque all the same."""
    frames: int = 1
    has_more: bool = False
    """Layers, a video or a second view."""
    taken: str = ""
    subsecond: str = ""
    tags: int = 0


def opened(path: str) -> Image.Image:
    Image.init()
    return Image.open(path, formats=[known for known in FORMATS if known in Image.OPEN])


def header_of(path: str) -> Header:
    suffix = os.path.splitext(path)[1].lower()
    if suffix in RAW_SUFFIXES:
        return Header("RAW", raw=True)
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    try:
        with opened(path) as image:
            return _described(image, head, suffix)
    except Exception:  # given an odd file, Pillow's readers raise errors of every type
        return Header("HEIF" if head[4:8] == b"ftyp" else "", has_more=head[8:12] == b"msf1")


def _described(image: Image.Image, head: bytes, suffix: str) -> Header:
    name, tables = image.format or "", getattr(image, "quantization", None)
    layers = getattr(image, "layer", None) or [(0, 1, 1, 0)]
    packing = str(getattr(image, "tile", [])) + image.mode
    exif = _exif(image)
    lossless = (name in _LOSSLESS and "jpeg" not in str(image.info.get("compression"))) or head[
        12:16
    ] == b"VP8L"
    return Header(
        format="JPEG" if name == "MPO" else name,
        raw=_DNG_VERSION in exif,
        lossless=lossless and image.mode not in ("P", "1"),
        deep=bool(re.search(r";(16|32)|[IF]$", packing)),
        steps=np.array(tables[0], np.float64).reshape(8, 8).clip(1) if tables and 0 in tables else None,
        full_chroma=layers[0][1:3] == (1, 1),
        transparent=image.has_transparency_data,
        # Cameras put a preview or a gain map behind a JPEG, which Pillow counts as a frame.
        frames=1 if name in ("MPO", *_PROJECTS) else getattr(image, "n_frames", 1),
        has_more=name in _PROJECTS or suffix == ".mpo" or bool(_MOTION.search(head)),
        taken=str(exif.get(_TAKEN, "")).strip("\0 "),
        subsecond=str(exif.get(_SUBSECOND, "")).strip("\0 "),
        tags=len(exif) + sum(key in image.info for key in ("xmp", "photoshop", "icc_profile", "comment")),
    )


def _exif(image: Image.Image) -> dict[Any, Any]:
    if image.format == "PNG" and "exif" not in image.info:  # or Pillow would decode it all to look further
        return {}
    try:
        exif = image.getexif()
        return {**exif.get_ifd(_GPS), **exif, **exif.get_ifd(_EXIF)}
    except Exception:  # viewers show a picture whose EXIF is damaged
        return {}
