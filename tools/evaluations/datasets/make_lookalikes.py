#!/usr/bin/env python3
"""Make the lookalike evaluation: different pictures that share a frame or a layout, and true copies of some.

Usage: make_lookalikes.py PHOTOS OUT [--seed N]      Needs numpy and pillow.

Writes OUT/library/, OUT/clips/FAMILY/*.jpg and OUT/truth.csv, which score.py reads. No two pictures of the
library are duplicates. Half of the clips are copies, and half are other members of the same family.
"""

from collections.abc import Callable
from pathlib import Path

import common
import numpy as np
from make_photos import Rng, load, phrase, write
from PIL import Image, ImageDraw, ImageOps

Family = Callable[[Image.Image, Rng], Image.Image]


def framed(photo: Image.Image, _: Rng) -> Image.Image:
    mounted = ImageOps.expand(ImageOps.fit(photo, (480, 360)), (20, 20, 20, 70), "white")
    return ImageOps.expand(mounted, 30, (30, 30, 30))


def bulletin(photo: Image.Image, rng: Rng) -> Image.Image:
    """One channel's logo and ticker over different scenes."""
    screen = ImageOps.fit(photo, (960, 540))
    ImageDraw.Draw(screen).rectangle((0, 410, 960, 540), (160, 10, 20))
    write(screen, (30, 415), "BREAKING NEWS  24 LIVE", 58, fill="white")
    write(screen, (30, 490), phrase(rng, 8), 30, fill="yellow")
    write(screen, (760, 20), "WORLD", 52, fill="white", stroke_width=3, stroke_fill="navy")
    return screen


def slide(_: Image.Image, rng: Rng) -> Image.Image:
    page = Image.new("RGB", (1280, 720), "white")
    ImageDraw.Draw(page).rectangle((0, 0, 1280, 130), (31, 56, 100))
    ImageDraw.Draw(page).rectangle((0, 664, 1280, 720), (237, 125, 49))
    write(page, (60, 35), phrase(rng, int(rng.integers(2, 6))), 50, fill="white")
    for line in range(rng.integers(3, 8)):
        write(page, (90, 180 + 60 * line), "- " + phrase(rng, int(rng.integers(3, 11))), 32, fill="black")
    return page


def payment(_: Image.Image, rng: Rng) -> Image.Image:
    """Only a few lines of small print tell these apart."""
    screen = Image.new("RGB", (540, 1170), "white")
    draw = ImageDraw.Draw(screen)
    draw.rectangle((0, 0, 540, 140), (10, 92, 194))
    draw.ellipse((210, 200, 330, 320), (34, 170, 68))
    draw.rectangle((30, 990, 510, 1060), (10, 92, 194))
    write(screen, (270, 420), f"${rng.uniform(5, 3000):,.2f}", 46, fill="black", anchor="mm")
    write(screen, (270, 510), f"Sent to {phrase(rng, 2)}", 22, fill="black", anchor="mm")
    write(screen, (270, 560), f"Reference {rng.integers(10**10)}", 22, fill="black", anchor="mm")
    return screen


FAMILIES: dict[str, Family] = {"framed": framed, "bulletin": bulletin, "slide": slide, "payment": payment}


def make(folder: Path, out: Path, families: dict[str, Family], seed: int) -> None:
    rng = np.random.default_rng(seed)
    photos = iter(
        rng.permutation(sorted(p for p in folder.rglob("*") if p.suffix.lower() in (".jpg", ".jpeg")))
    )
    (out / "library").mkdir(parents=True)
    rows = [("clip", "condition", "track", "offset")]
    for family, render in families.items():
        (out / "clips" / family).mkdir(parents=True)
        for number in range(60):
            picture, name = render(load(next(photos)), rng), f"{family}{number:02}.png"
            if number < 40:
                picture.save(out / "library" / name)
            if number >= 20:
                path = f"clips/{family}/q{len(rows):05}.jpg"
                ImageOps.scale(picture, rng.uniform(0.5, 0.9)).save(out / path, quality=70)
                rows.append((path, family, name if number < 40 else "", ""))
    common.write_truth(out, rows)


if __name__ == "__main__":
    args = common.arguments(__doc__, "photos", "out")
    make(args.photos, args.out, FAMILIES, args.seed)
