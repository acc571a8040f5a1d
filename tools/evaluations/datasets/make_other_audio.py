#!/usr/bin/env python3
"""Make a second audio trial, to confirm the first: other music, other strangers, and speeds drawn at random.

Usage: make_other_audio.py OUT [--seed N] [--clips N]      Needs numpy, ffmpeg and `apt-get update`.
"""

import argparse
from pathlib import Path

import make_audio
import numpy as np

LIBRARY = ["hyperrogue-music", "planetblupi-music-ogg", "drascula-music", "asc-music"]


def any_speed(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return make_audio.speed(rng.uniform(0.94, 1.06))(x, rng)


def any_tempo(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return make_audio.effect(f"atempo={rng.uniform(0.94, 1.06):.4f}")(x, rng)


def telephone(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Steeply cut below 300 Hz, where a quarter of the bands lie, and then noisy."""
    narrow = make_audio.effect("highpass=300,highpass=300,highpass=300,lowpass=3400")(x, rng)
    return make_audio.pink_noise(10)(narrow, rng)


CONDITIONS = dict(list(make_audio.CONDITIONS.items())[:9]) | {
    "tempo-any": (5, any_tempo),
    "speed-any": (5, any_speed),
    "telephone": (5, telephone),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--clips", type=int, default=50, help="known clips a condition")
    args = parser.parse_args()
    library, strangers = make_audio.tracks(LIBRARY), make_audio.tracks(make_audio.LIBRARY)
    make_audio.make(args.out, library, strangers, CONDITIONS, args.seed, args.clips)
