"""Make the music and pictures that the tutorial uses, in the folder `samples`.

python examples/make_samples.py [PARENT]
"""

import sys
from pathlib import Path

import numpy as np
import soundfile
from PIL import Image, ImageDraw

RATE = 22_050


def tune(seed: int, seconds: int = 30) -> np.ndarray:
    """Random chords on plucked strings, four a second."""
    random, time = np.random.default_rng(seed), np.arange(RATE // 4) / RATE
    pitches = 110 * 2 ** (random.integers(0, 36, (4 * seconds, 3, 1, 1)) / 12)
    harmonics = np.arange(1, 6)[:, None]
    waves = np.sin(2 * np.pi * pitches * harmonics * time) / harmonics
    return 0.1 * (waves.sum(axis=(1, 2)) * np.exp(-6 * time)).ravel()


def picture(seed: int) -> Image.Image:
    """Coloured shapes, the large ones first."""
    random, image = np.random.default_rng(seed), Image.new("RGB", (800, 600), "ivory")
    draw = ImageDraw.Draw(image)
    for radius in np.geomspace(250, 10, 120):
        x, y, sides, angle = random.integers([0, 0, 3, 0], [800, 600, 8, 360]).tolist()
        draw.regular_polygon((x, y, radius), sides, angle, fill=tuple(random.integers(0, 256, 3).tolist()))
    return image


def main(folder: Path) -> None:
    for part in ("music", "pictures"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    for seed, name in enumerate(["dawn", "noon", "dusk"]):
        soundfile.write(folder / "music" / f"{name}.flac", tune(seed), RATE)
        picture(seed).save(folder / "pictures" / f"{name}.png")

    clip = tune(1)[12 * RATE : 17 * RATE]
    noise = np.random.default_rng(0).normal(0, clip.std(), len(clip))
    soundfile.write(folder / "clip.wav", clip + noise, RATE)
    soundfile.write(folder / "radio.wav", np.concatenate([tune(7, 10), tune(2, 20), tune(8, 10)]), RATE)
    picture(0).resize((400, 300)).save(folder / "pictures" / "dawn-small.jpg", quality=80)
    picture(2).rotate(10, Image.Resampling.BICUBIC).crop((150, 100, 650, 500)).save(folder / "edited.jpg")


if __name__ == "__main__":
    main(Path(*sys.argv[1:], "samples"))
