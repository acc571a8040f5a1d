#!/usr/bin/env python3
"""Make copies of photographs under several edits at once, which no setting was tuned on.

Usage: make_harder_photos.py PHOTOS OUT [--seed N] [--clips N]      Needs numpy and pillow.

It writes what make_photos.py writes, with other conditions.
"""

from functools import partial

import common
import make_photos
import numpy as np
from make_photos import BICUBIC, Edit, Rng, phrase, write
from PIL import Image, ImageDraw, ImageFilter, ImageOps


def in_turn(*edits: Edit) -> Edit:
    def edited(photo: Image.Image, rng: Rng) -> Image.Image:
        for edit in edits:
            photo = edit(photo, rng)
        return photo

    return edited


def clutter(rng: Rng, size: tuple[int, int]) -> Image.Image:
    """Coloured shapes and words."""
    page = Image.new("RGB", size, tuple(rng.integers(256, size=3)))
    for corner in rng.uniform(-0.1, 1, (80, 2)) * size:
        box = [*corner, *(corner + rng.uniform(20, 200, 2))]
        ImageDraw.Draw(page).ellipse(box, tuple(rng.integers(256, size=3)))
        write(page, tuple(corner), phrase(rng, 2), rng.uniform(14, 40), fill="black")
    return page


def pinned(photo: Image.Image, rng: Rng, side: int, degrees: float) -> Image.Image:
    """Somewhere on a busy page of 1,000 pixels each way."""
    page, shown = clutter(rng, (1000, 1000)), ImageOps.contain(photo, (side, side)).convert("RGBA")
    shown = shown.rotate(rng.uniform(-degrees, degrees), BICUBIC, expand=True)
    page.paste(shown, tuple(rng.integers(1000 - np.array(shown.size))), shown)
    return page


def strip(photo: Image.Image, rng: Rng) -> Image.Image:
    """A third of the width, at the whole height."""
    left = rng.uniform(0, 2 / 3) * photo.width
    return photo.crop((left, 0, left + photo.width / 3, photo.height))


def scribbled(photo: Image.Image, rng: Rng) -> Image.Image:
    photo = photo.copy()
    for _ in range(3):
        points = (rng.uniform(0, 1, (4, 2)) * photo.size).ravel().tolist()
        ImageDraw.Draw(photo).line(points, tuple(rng.integers(256, size=3)), photo.width // 70, "curve")
    return photo


def pixelated(photo: Image.Image, rng: Rng) -> Image.Image:
    """A part is made unrecognisable, as a face would be."""
    left, top = (rng.uniform(0.1, 0.5, 2) * photo.size).astype(int)
    part = photo.crop((left, top, left + 0.4 * photo.width, top + 0.4 * photo.height))
    photo = photo.copy()
    photo.paste(
        part.resize((5, 5), Image.Resampling.BOX).resize(part.size, Image.Resampling.NEAREST), (left, top)
    )
    return photo


def printed(photo: Image.Image, _: Rng) -> Image.Image:
    """Dithered to black and white, and scanned."""
    return photo.convert("1").convert("RGB").filter(ImageFilter.GaussianBlur(1))


def dim(photo: Image.Image, rng: Rng) -> Image.Image:
    pixels = 130 * (np.asarray(photo) / 255) ** 1.8 + rng.normal(0, 6, (photo.height, photo.width, 1))
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


def crop(keep: float) -> Edit:
    return partial(make_photos.crop, keep=keep, centred=False)


def mirror(photo: Image.Image, _: Rng) -> Image.Image:
    return ImageOps.mirror(photo)


CONDITIONS: dict[str, Edit] = {
    "strip": strip,
    "pinned": partial(pinned, side=450, degrees=180),
    "pinned-small": partial(pinned, side=280, degrees=10),
    "crop-pinned": in_turn(crop(0.6), partial(pinned, side=500, degrees=10)),
    "crop-screen": in_turn(crop(0.55), partial(make_photos.screenshot, feed=True), make_photos.forwarded),
    "tilt-40-logo": in_turn(mirror, partial(make_photos.tilt, degrees=40), make_photos.logo),
    "scribbled": in_turn(scribbled, crop(0.8)),
    "pixelated": in_turn(pixelated, partial(make_photos.straighten, degrees=8)),
    "printed": in_turn(printed, make_photos.perspective),
    "dim": in_turn(dim, crop(0.7), mirror),
    "everything": in_turn(
        crop(0.75), mirror, make_photos.colour_filter, make_photos.meme, make_photos.perspective
    ),
}

if __name__ == "__main__":
    args = common.arguments(__doc__, "photos", "out", clips=40)
    make_photos.make(args.photos, args.out, CONDITIONS, args.seed, args.clips)
