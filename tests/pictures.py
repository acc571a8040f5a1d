"""Seeded synthetic photographs and drawings."""

import io
from functools import cache

import numpy as np
from PIL import Image, ImageDraw


@cache
def _photograph(seed):
    rng = np.random.default_rng(seed)
    pixels = np.zeros((192, 256, 3))
    for cells in (3, 6, 12, 24):
        layer = rng.normal(128, 30, (cells, cells, 1)) + rng.normal(0, 12, (cells, cells, 3))
        grain = Image.fromarray(layer.clip(0, 255).astype(np.uint8))
        pixels += (np.asarray(grain.resize((256, 192), Image.Resampling.BICUBIC)) - 128.0) * 1.6 / cells**0.5
    return (128 + pixels).clip(0, 255).astype(np.uint8)


def photograph(seed):
    """Clouds of colour, with detail at every scale."""
    return Image.fromarray(_photograph(seed).copy())


def drawing(seed):
    """Outlined shapes on white."""
    rng = np.random.default_rng(seed)
    image = Image.new("RGB", (200, 200), "white")
    for _ in range(4):
        corners, colour = rng.integers(0, 200, 8).tolist(), tuple(rng.integers(0, 256, 3).tolist())
        ImageDraw.Draw(image).polygon(corners, colour, "black", 3)
    return image


def coded(image, file_format="JPEG", **options):
    file = io.BytesIO()
    image.save(file, file_format, **options)
    file.seek(0)
    return file
