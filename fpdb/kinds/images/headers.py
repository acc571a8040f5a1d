"""What a picture's file says about itself besides its pixels: how it is coded, and what else it holds."""

import contextlib
import os
import re
from collections.abc import Mapping
from typing import IO, Any, NamedTuple

import numpy as np
from PIL import Image

from fpdb.kinds.images import formats
from fpdb.kinds.images.subtracting import Steps

_LOSSLESS = {"PNG", "BMP", "TIFF", "PPM", "QOI", "PCX", "TGA", "PSD", "ICO"}
_PROJECTS = {"PSD", "ICO"}  # Layers and further sizes lie behind the picture that is shown.
_EXIF, _GPS, _TAKEN, _SUBSECOND, _DNG_VERSION = 0x8769, 0x8825, 0x9003, 0x9291, 0xC612
_MOTION = re.compile(rb"(MotionPhoto|MicroVideo)(=.1|>1)|MotionPhoto_Data")
_HEAD_BYTES = 1 << 18


class Header(NamedTuple):
    format: str = ""
    raw: bool = False
    lossless: bool = False
    deep: bool = False
    """More than 8 bits a channel."""
    steps: Steps | None = None
    full_chroma: bool = True
    transparent: bool = False
    """It has an alpha channel or a transparent colour, though every pixel may be opaque."""
    frames: int = 1
    has_more: bool = False
    """Layers, a video, a depth map or a second view."""
    taken: str = ""
    subsecond: str = ""
    tags: int = 0


def header_of(path: str) -> Header:
    """A file that cannot be inspected is taken to hold more than its picture."""
    suffix = os.path.splitext(path)[1].lower()
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
        if formats.is_raw(path, head):
            return Header("RAW", raw=True)
        # Given an odd file, the readers raise errors of every type.
        with contextlib.suppress(Exception):
            if (image := formats.by_pillow(file)) is not None:
                return _described(image, head, suffix)
            return _of_heif(file, head)
    return Header(has_more=True)


def _of_heif(file: IO[bytes], head: bytes) -> Header:
    import pi_heif

    file.seek(0)
    heif, exif = pi_heif.open_heif(file), Image.Exif()
    exif.load(heif.info.get("exif") or b"")
    has_more = len(heif) > 1 or heif.has_alpha or bool(heif.info.get("depth_images") or _MOTION.search(head))
    return _with_tags(Header("HEIF", has_more=has_more), exif, heif.info)


def _described(image: Image.Image, head: bytes, suffix: str) -> Header:
    name, tables = image.format or "", getattr(image, "quantization", None)
    layers = getattr(image, "layer", None) or [(0, 1, 1, 0)]
    packing = str(getattr(image, "tile", [])) + image.mode
    is_lossless_webp = head[12:16] == b"VP8L"
    lossless = is_lossless_webp or (name in _LOSSLESS and "jpeg" not in str(image.info.get("compression")))
    header = Header(
        format="JPEG" if name == "MPO" else name,
        lossless=lossless and image.mode not in ("P", "1"),
        deep=bool(re.search(r";(16|32)|[IF]$", packing)),
        steps=np.array(tables[0], np.float64).reshape(8, 8).clip(1) if tables and 0 in tables else None,
        full_chroma=layers[0][1:3] == (1, 1),
        transparent=image.has_transparency_data,
        # Cameras put a preview or a gain map behind a JPEG, which Pillow counts as a frame.
        frames=1 if name in ("MPO", *_PROJECTS) else getattr(image, "n_frames", 1),
        has_more=name in _PROJECTS or suffix == ".mpo" or bool(_MOTION.search(head)),
    )
    # Without this key, Pillow would decode all of a PNG to look for tags behind its pixels.
    has_tags = name != "PNG" or "exif" in image.info
    return _with_tags(header, image.getexif() if has_tags else Image.Exif(), image.info)


def _with_tags(header: Header, exif: Image.Exif, info: Mapping[Any, Any]) -> Header:
    tags = {**exif.get_ifd(_GPS), **exif, **exif.get_ifd(_EXIF)}
    return header._replace(
        raw=_DNG_VERSION in tags,
        taken=str(tags.get(_TAKEN, "")).strip("\0 "),
        subsecond=str(tags.get(_SUBSECOND, "")).strip("\0 "),
        tags=len(tags) + sum(bool(info.get(key)) for key in ("xmp", "photoshop", "icc_profile", "comment")),
    )
