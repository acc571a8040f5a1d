#!/usr/bin/env python3
"""Make harder clips of the library of make_audio.py: shifted in pitch, very noisy, and across a large room.

Usage: make_hard_audio.py OUT [--seed N] [--clips N]      Needs what make_audio.py does, and Rubber Band.
"""

import common
import make_audio
import numpy as np
from make_audio import RATE, effect, pink_noise


def shifted(semitones: float) -> make_audio.Degrade:
    """By either of the usual methods: a phase vocoder, or resampling and then overlap-add."""

    def degrade(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        ratio = 2 ** (semitones / 12)
        resampling = f"asetrate={round(RATE * ratio)},aresample={RATE},atempo={1 / ratio}"
        return effect(f"rubberband=pitch={ratio}" if rng.random() < 0.5 else resampling)(x, rng)

    return degrade


def far_room(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A small speaker, 1 s of reverberation 10 dB above the direct sound, and noise as loud as both."""
    response = rng.standard_normal(RATE) * 10 ** (-3 * np.arange(RATE) / RATE)
    response /= np.linalg.norm(response)
    response[0] = 10 ** (-10 / 20)
    size = len(x) + RATE
    heard = np.fft.irfft(np.fft.rfft(x, size) * np.fft.rfft(response, size), size)[: len(x)]
    return pink_noise(0)(effect("highpass=300,lowpass=5000")(heard, rng), rng)


CONDITIONS = {
    "pitch+2": (5, shifted(2)),
    "pitch-2": (5, shifted(-2)),
    "noise-5dB": (5, pink_noise(-5)),
    "far-room": (5, far_room),
}

if __name__ == "__main__":
    args = common.arguments(__doc__, "out", seed=2, clips=50)
    library, unrelated = make_audio.tracks(make_audio.LIBRARY), make_audio.tracks(make_audio.UNRELATED)
    make_audio.make(args.out, library, unrelated, CONDITIONS, args.seed, args.clips)
