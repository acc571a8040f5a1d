"""Seeded synthetic music, ways to damage it, and writers of media files that need no system FFmpeg."""

from fractions import Fraction
from functools import cache
from pathlib import Path

import av
import numpy as np
import soxr

RATE = 11025
SCALE = np.array([0, 2, 3, 5, 7, 8, 10])
CODECS = {".aac": "aac", ".flac": "flac", ".m4a": "aac", ".mp3": "libmp3lame", ".mp4": "aac"}
CODECS |= {".mkv": "flac", ".ogg": "libopus", ".opus": "libopus", ".wav": "pcm_s16le", ".webm": "libopus"}


@cache
def music(seed, seconds=20.0, rate=RATE, tempo=1.0, pitch=1.0):
    """A mono piece of three voices and a drum that never repeats itself. The array is read-only.

    `tempo` and `pitch` are factors on the same piece, and a longer piece begins with the shorter one.
    """
    piece = np.random.default_rng([seed, 0])
    beat = piece.uniform(0.16, 0.26) / tempo
    tonic = 110 * 2 ** piece.uniform(0, 1) * pitch
    samples = np.zeros(round(seconds * RATE), np.float32)
    for voice, (octave, lengths) in enumerate(
        [(0, [2, 3, 4]), (1, [1, 2, 3]), (2, [1, 1, 2]), (None, [1, 2])]
    ):
        rng = np.random.default_rng([seed, voice + 1])
        start = 0.0
        while start < seconds:
            length = beat * rng.choice(lengths) * rng.uniform(0.9, 1.1)
            time = np.arange(round(1.5 * length * RATE), dtype=np.float32) / RATE
            hertz = tonic * 2 ** ((octave or 0) + rng.choice(SCALE) / 12)
            strengths = rng.uniform(0.2, 1, 6) / np.arange(1, 7)
            if octave is None:
                noise = np.random.default_rng(rng.integers(2**32)).standard_normal(len(time), np.float32)
                note = noise * np.exp(-25 * tempo * time) * strengths[0]
            else:
                partials = np.float32(hertz) * np.arange(1, 7, dtype=np.float32)
                weights = (strengths * (partials < 0.45 * RATE)).astype(np.float32)
                note = weights @ np.sin(2 * np.pi * np.outer(partials, time))
                note *= np.minimum(time * 100, 1) * np.exp(-3 * time / length)
            target = samples[round(start * RATE) :][: len(note)]
            target += 0.15 * note[: len(target)]
            start += length
    samples = samples if rate == RATE else soxr.resample(samples, RATE, rate)
    samples.flags.writeable = False
    return samples


def excerpt(samples, start, seconds, rate=RATE):
    return samples[round(start * rate) : round((start + seconds) * rate)]


def with_noise(samples, signal_db, seed=0):
    """Add white noise that is `signal_db` decibels weaker than the samples."""
    noise = np.random.default_rng(seed).standard_normal(len(samples), np.float32)
    return samples + noise * np.float32(np.sqrt(np.mean(samples**2)) / 10 ** (signal_db / 20))


def write(path, samples, rate=RATE, *, codec=None, container=None, layout=None, tags=None, video=False):
    """Encode samples, mono or (channels, time), in the format of the path's suffix. Returns the path."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    channels = np.atleast_2d(np.asarray(samples, np.float32))
    layout = layout or {1: "mono", 2: "stereo", 6: "5.1", 8: "7.1"}[len(channels)]
    codec = codec or CODECS[path.suffix]
    with open(path, "wb") as file, av.open(file, "w", format=container) as media:
        media.metadata.update(tags or {})
        picture = media.add_stream("mpeg4", rate=1, width=32, height=32) if video else None
        sound = media.add_stream(codec, rate=48000 if codec == "libopus" else rate, layout=layout)
        if picture:
            media.mux(picture.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))))
            media.mux(picture.encode(None))
        media.start_encoding()
        for start in range(0, channels.shape[1], rate):
            interleaved = channels[:, start : start + rate].T.reshape(1, -1).copy()
            frame = av.AudioFrame.from_ndarray(interleaved, "flt", layout)
            frame.sample_rate, frame.time_base, frame.pts = rate, Fraction(1, rate), start
            media.mux(sound.encode(frame))
        media.mux(sound.encode(None))
    return path
