#!/usr/bin/env python3
"""Make the photo evaluation: real photographs, the copies that people make of them, and unrelated queries.

Usage: make_photos.py PHOTOS OUT [--seed N] [--clips N]      Needs numpy and pillow.

Writes OUT/library/, OUT/clips/CONDITION/*.jpg and OUT/truth.csv, which score.py reads. PHOTOS is a folder
of different photographs. A tenth of them stay out of the library. `crop-75` keeps 75% of
each side, and `crop-area-90` 90% of the area.
"""

import io
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import common
import numpy as np
from PIL import Image, ImageDraw, ImageEnhance, ImageFilter, ImageFont, ImageOps

LONGEST, SHORTEST = 800, 200
BICUBIC = Image.Resampling.BICUBIC
WORDS = "when you finally see the weekend coming nobody told me about this one more time every monday".split()  # noqa: SIM905

Rng = np.random.Generator
Edit = Callable[[Image.Image, Rng], Image.Image]


def load(path: Path) -> Image.Image:
    photo = ImageOps.exif_transpose(Image.open(path)).convert("RGB")
    photo.thumbnail((LONGEST, LONGEST))
    return photo


def phrase(rng: Rng, words: int) -> str:
    return " ".join(rng.choice(WORDS, words))


def write(picture: Image.Image, at: tuple[float, float], text: str, size: float, **style: object) -> None:
    ImageDraw.Draw(picture).text(at, text, font=ImageFont.load_default(max(size, 6)), **style)


def crop(photo: Image.Image, rng: Rng, keep: float, centred: bool) -> Image.Image:
    left, top = (np.full(2, 0.5) if centred else rng.uniform(0, 1, 2)) * (1 - keep)
    width, height = photo.size
    return photo.crop((left * width, top * height, (left + keep) * width, (top + keep) * height))


def reshape(photo: Image.Image, _: Rng, ratio: float) -> Image.Image:
    """The largest middle part whose long side is `ratio` times its short side."""
    long, short = max(photo.size), min(photo.size)
    long, short = min(long, round(short * ratio)), min(short, round(long / ratio))
    return ImageOps.fit(photo, (long, short) if photo.width > photo.height else (short, long))


def tilt(photo: Image.Image, rng: Rng, degrees: float) -> Image.Image:
    """Turned within its frame, which leaves black corners."""
    return photo.rotate(degrees * rng.choice([-1, 1]), BICUBIC)


def straighten(photo: Image.Image, rng: Rng, degrees: float) -> Image.Image:
    """Turned and then cropped until the corners are gone, as a phone's editor does."""
    angle = math.radians(degrees)
    keep = 1 / (math.cos(angle) + math.sin(angle) * max(photo.size) / min(photo.size))
    return crop(tilt(photo, rng, degrees), rng, keep, centred=True)


def screenshot(photo: Image.Image, rng: Rng, feed: bool) -> Image.Image:
    """A phone's screen, with the photograph in a social feed or in the gallery."""
    paper, ink = ("white", "black") if feed and rng.random() < 0.5 else ("black", "white")
    screen = Image.new("RGB", (540, 1170), paper)
    shown = ImageOps.contain(photo, (540, 720))
    top = int(rng.integers(170, 260)) if feed else (screen.height - shown.height) // 2
    screen.paste(shown, ((screen.width - shown.width) // 2, top))
    draw = ImageDraw.Draw(screen)
    write(screen, (30, 16), f"{rng.integers(1, 13)}:{rng.integers(60):02}", 22, fill=ink)
    write(screen, (270, 85), phrase(rng, 2), 26, fill=ink, anchor="mm")
    draw.rounded_rectangle((470, 20, 510, 38), 4, ink)
    for left in range(40, 540, 108):
        draw.rounded_rectangle((left, 1095, left + 32, 1127), 8, outline=ink, width=3)
    if feed:
        draw.ellipse((14, top - 56, 58, top - 12), tuple(rng.integers(256, size=3)))
        write(screen, (70, top - 46), phrase(rng, 1), 20, fill=ink)
        for line in range(top + shown.height + 20, 1060, 36):
            write(screen, (16, line), phrase(rng, int(rng.integers(3, 9))), 20, fill=ink)
    return screen


def overlaid(photo: Image.Image, layer: Image.Image) -> Image.Image:
    return Image.alpha_composite(photo.convert("RGBA"), layer).convert("RGB")


def logo(photo: Image.Image, rng: Rng) -> Image.Image:
    layer, unit = Image.new("RGBA", photo.size), min(photo.size) / 10
    left = rng.choice([unit / 2, photo.width - 4 * unit])
    top = rng.choice([unit / 2, photo.height - 1.7 * unit])
    ImageDraw.Draw(layer).rectangle((left, top, left + 3.5 * unit, top + 1.2 * unit), (200, 20, 20, 235))
    write(layer, (left + 1.75 * unit, top + 0.6 * unit), "NEWS", unit, fill="white", anchor="mm")
    return overlaid(photo, layer)


def watermark(photo: Image.Image, rng: Rng) -> Image.Image:
    """Faint slanted words all over, as on a stock agency's preview."""
    side = 2 * max(photo.size)
    layer = Image.new("RGBA", (side, side), (255, 255, 255, 0))
    for top in range(0, side, side // 12):
        write(layer, (0, top), "stockphoto     " * 8, side / 30, fill=(255, 255, 255, 110))
    left, top = (side - photo.width) // 2, (side - photo.height) // 2
    layer = layer.rotate(rng.uniform(20, 40), BICUBIC)
    return overlaid(photo, layer.crop((left, top, left + photo.width, top + photo.height)))


def emoji(photo: Image.Image, rng: Rng, share: float) -> Image.Image:
    """A smiling face whose width is this share of the short side."""
    photo, side = photo.copy(), share * min(photo.size)
    corner = np.tile(rng.uniform(0, 1, 2) * (np.array(photo.size) - side), 2)
    draw = ImageDraw.Draw(photo)
    draw.ellipse(list(corner + side * np.array([0, 0, 1, 1])), (255, 204, 50))
    for left in (0.28, 0.6):
        draw.ellipse(list(corner + side * np.array([left, 0.28, left + 0.12, 0.46])), (90, 55, 10))
    draw.chord(list(corner + side * np.array([0.22, 0.35, 0.78, 0.85])), 0, 180, (90, 55, 10))
    return photo


def meme(photo: Image.Image, rng: Rng) -> Image.Image:
    """Outlined capitals along the top and the bottom."""
    photo, size = photo.copy(), photo.width / 11
    for height, anchor in ((0.02, "ma"), (0.98, "md")):
        at, text = (photo.width / 2, height * photo.height), phrase(rng, 3).upper()
        write(photo, at, text, size, fill="white", anchor=anchor, stroke_width=3, stroke_fill="black")
    return photo


def headline(photo: Image.Image, rng: Rng) -> Image.Image:
    """A white band with two lines of text, added above the photograph."""
    size = photo.width // 15
    page = ImageOps.expand(photo, (0, 4 * size, 0, 0), "white")
    write(page, (size / 2, size / 1.5), f"{phrase(rng, 5)}\n{phrase(rng, 4)}", size, fill="black")
    return page


def blurred_padding(photo: Image.Image, _: Rng) -> Image.Image:
    """Made square with a blurred enlargement of itself behind."""
    side = max(photo.size)
    square = ImageOps.fit(photo, (side, side)).filter(ImageFilter.GaussianBlur(side / 30))
    square.paste(photo, ((side - photo.width) // 2, (side - photo.height) // 2))
    return square


def perspective(photo: Image.Image, rng: Rng) -> Image.Image:
    """A screen photographed by hand: a little askew, with a dark rim and uneven light."""
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    seen = (corners + (1 - 2 * corners) * rng.uniform(0, 0.08, (4, 2))) * photo.size
    rows = []
    for (x, y), (u, v) in zip(seen, corners * photo.size, strict=True):
        rows += [[x, y, 1, 0, 0, 0, -u * x, -u * y], [0, 0, 0, x, y, 1, -v * x, -v * y]]
    weights = np.linalg.solve(rows, (corners * photo.size).ravel())
    askew = photo.transform(photo.size, Image.Transform.PERSPECTIVE, weights, BICUBIC, fillcolor=(25, 25, 28))
    light = np.linspace(*rng.uniform(0.8, 1.1, 2), photo.width)[:, None]
    return Image.fromarray((np.asarray(askew) * light + 12).clip(0, 255).astype(np.uint8))


def colour_filter(photo: Image.Image, rng: Rng) -> Image.Image:
    """A cast, faded blacks, changed saturation and a vignette."""
    pixels = np.asarray(ImageEnhance.Color(photo).enhance(rng.uniform(0.6, 1.5))) / 255
    y, x = np.ogrid[-1 : 1 : photo.height * 1j, -1 : 1 : photo.width * 1j]
    vignette = 1 - rng.uniform(0, 0.25) * (x * x + y * y)[..., None]
    fade = rng.uniform(0, 0.15)
    pixels = (fade + (1 - fade) * pixels ** rng.uniform(0.75, 1.3, 3)) * vignette
    return Image.fromarray((255 * pixels).astype(np.uint8))


def sepia(photo: Image.Image, _: Rng) -> Image.Image:
    return ImageOps.colorize(photo.convert("L"), (30, 15, 5), (255, 245, 220), (160, 120, 80))


def forwarded(photo: Image.Image, rng: Rng) -> Image.Image:
    """Shrunk and compressed by one messenger after another."""
    for _ in range(4):
        coded = io.BytesIO()
        ImageOps.scale(photo, rng.uniform(0.8, 1)).save(coded, "JPEG", quality=int(rng.integers(40, 80)))
        photo = Image.open(coded)
    return photo


CONDITIONS: dict[str, Edit] = {
    "thumbnail": lambda photo, _: ImageOps.contain(photo, (100, 100)),
    "forwarded": forwarded,
    "filter": colour_filter,
    "sepia": sepia,
    "crop-area-90": partial(crop, keep=0.9**0.5, centred=False),
    **{f"crop-{n}": partial(crop, keep=n / 100, centred=True) for n in (90, 75, 50)},
    **{f"crop-{n}-off": partial(crop, keep=n / 100, centred=False) for n in (90, 75, 50)},
    "4:3-to-square": partial(reshape, ratio=1),
    "4:3-to-3:2": partial(reshape, ratio=3 / 2),
    "4:3-to-16:9": partial(reshape, ratio=16 / 9),
    **{f"tilt-{n}": partial(tilt, degrees=n) for n in (2, 5, 15)},
    **{f"straighten-{n}": partial(straighten, degrees=n) for n in (2, 5)},
    "screen-gallery": partial(screenshot, feed=False),
    "screen-feed": partial(screenshot, feed=True),
    "logo": logo,
    "watermark": watermark,
    "emoji-20": partial(emoji, share=0.2),
    "emoji-35": partial(emoji, share=0.35),
    "meme": meme,
    "headline": headline,
    "4:3-blur-pad": blurred_padding,
    "perspective": perspective,
}
"""Those named 4:3 are applied only to photographs of that shape, if there are any."""


def make(folder: Path, out: Path, conditions: dict, seed: int, clips: int) -> None:
    rng = np.random.default_rng(seed)
    files = sorted(path for path in folder.rglob("*") if path.suffix.lower() in (".jpg", ".jpeg"))
    sizes = {path: sorted(Image.open(path).size) for path in files}
    paths = [path for path in files if sizes[path][0] >= SHORTEST]
    four_by_three = [n for n, path in enumerate(paths) if abs(sizes[path][1] / sizes[path][0] - 4 / 3) < 0.02]
    unrelated, known = np.split(rng.permutation(len(paths)), [len(paths) // 10])
    (out / "library").mkdir(parents=True)
    for number in known:
        load(paths[number]).save(out / "library" / f"{number:05}.jpg", quality=92)
    rows = [("clip", "condition", "track", "offset")]
    for condition, edit in conditions.items():
        place = f"clips/{condition.replace(':', 'x')}"
        (out / place).mkdir(parents=True)
        for pool, count in ((known, clips), (unrelated, clips // 4)):
            if condition.startswith("4:3") and np.isin(pool, four_by_three).any():
                pool = np.intersect1d(pool, four_by_three)
            for number in rng.permutation(pool)[:count]:
                path = f"{place}/q{len(rows):05}.jpg"
                edit(load(paths[number]), rng).save(out / path, quality=88)
                rows.append((path, condition, f"{number:05}.jpg" if number in known else "", ""))
    common.write_truth(out, rows)


if __name__ == "__main__":
    args = common.arguments(__doc__, "photos", "out", clips=40)
    make(args.photos, args.out, CONDITIONS, args.seed, args.clips)
