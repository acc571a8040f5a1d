#!/usr/bin/env python3
"""Make a second audio evaluation, to confirm the first: other music, and speeds drawn at random.

Usage: make_other_audio.py OUT [--seed N] [--clips N]      Needs numpy, ffmpeg and `apt-get update`.
"""

import common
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
    args = common.arguments(__doc__, "out", seed=2, clips=50)
    library, unrelated = make_audio.tracks(LIBRARY), make_audio.tracks(make_audio.LIBRARY)
    make_audio.make(args.out, library, unrelated, CONDITIONS, args.seed, args.clips)
