"""Chroma: how strongly each of the twelve pitch classes sounds, frame by frame.

A spectral peak counts at its instantaneous frequency, the rate at which its phase turns. That places a note
far more finely than the spacing of the FFT's bins. Pitch classes are numbered from C = 0, with A at 440 Hz.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

PITCH_CLASSES = 12
STEPS = 5  # to a semitone, until the tuning is known
RANGE = (36, 48, 84, 96)  # weights rise from C2 to C3, and fall from C6 to C7
QUIET = 1e-5  # a peak of less amplitude than this is the dither of a silent recording

Floats = NDArray[np.float32]


class Framing(NamedTuple):
    rate: float
    size: int
    hop: int
    padded: int
    """The length of the FFT."""


PAPER_FRAMING = Framing(22050, 1024, 512, 2048)
FRAMING = Framing(5512.5, 1024, 512, 1024)
FRAMES_PER_SECOND = FRAMING.rate / FRAMING.hop / 2


class Chroma(NamedTuple):
    """As bytes: 12 that begin with the signed `cents` and go on with zeros, and then 12 for each frame."""

    frames: NDArray[np.uint8]
    """`FRAMES_PER_SECOND` frames, each of length 255 or silent."""
    cents: int = 0
    """How far the recording is tuned above A = 440 Hz, from -50 to 50. The classes are shifted to match."""

    def __bytes__(self) -> bytes:
        return self.cents.to_bytes(signed=True).ljust(PITCH_CLASSES, b"\0") + self.frames.tobytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        frames = np.frombuffer(data, np.uint8).reshape(-1, PITCH_CLASSES)[1:]
        return cls(frames, int.from_bytes(data[:1], signed=True))


class Peaks(NamedTuple):
    """The spectral peaks of a run of `frames` frames."""

    frames: int
    frame: NDArray[np.intp]
    note: Floats
    """As MIDI numbers them, with a fraction."""
    amplitude: Floats

    @property
    def weights(self) -> Floats:
        """The amplitudes, less those of drums and hiss at either end of the range."""
        return self.amplitude * np.interp(self.note, RANGE, [0, 1, 1, 0]).astype(np.float32)

    def add_up(self, columns: NDArray[np.intp], weights: Floats, width: int) -> Floats:
        sums = np.bincount(self.frame * width + columns, weights, self.frames * width)
        return sums.reshape(self.frames, width).astype(np.float32)


def paper_chroma(chunks: Iterable[Floats]) -> Floats:
    """Each peak's weight, added to the nearest class (Yu et al.). The samples are at 22,050 Hz."""
    return np.concatenate(
        [
            found.add_up(np.rint(found.note).astype(np.intp) % PITCH_CLASSES, found.weights, PITCH_CLASSES)
            for found in peaks(chunks, PAPER_FRAMING)
        ]
    )


def tuned_chroma(chunks: Iterable[Floats]) -> Chroma:
    """Chroma in the recording's own tuning, from samples at `FRAMING.rate`.

    Amplitudes are compressed, so the balance of the parts matters little.
    """
    fine = np.concatenate([_fine_chroma(found) for found in peaks(chunks, FRAMING)])
    tuning = _tuning(fine)
    steps = np.arange(PITCH_CLASSES * STEPS) / STEPS
    away = (steps[:, None] - tuning - np.arange(PITCH_CLASSES) + 6) % PITCH_CLASSES - 6
    nearness = np.where(np.abs(away) < 0.5, np.cos(np.pi * away) ** 2, 0)
    amplitudes = np.einsum("fs,sc->fc", fine, nearness)  # `@` would leave BLAS's threads spinning
    shares = amplitudes / np.maximum(amplitudes.sum(axis=1, keepdims=True), QUIET)
    return Chroma(np.rint(255 * np.sqrt(shares)).astype(np.uint8), round(100 * tuning))


def _fine_chroma(found: Peaks) -> Floats:
    """Amplitudes in `STEPS` steps to a semitone, with every two frames added up."""
    steps = np.rint(found.note * STEPS).astype(np.intp) % (PITCH_CLASSES * STEPS)
    pooled = found._replace(frames=(found.frames + 1) // 2, frame=found.frame // 2)
    return pooled.add_up(steps, found.weights, PITCH_CLASSES * STEPS)


def _tuning(fine: Floats) -> float:
    """The fraction of a semitone by which the notes lie above those of A = 440 Hz. Each frame has a vote."""
    votes = (fine / np.maximum(fine.sum(axis=1, keepdims=True), QUIET)).sum(axis=0)
    return float(np.angle(votes @ np.exp(2j * np.pi * np.arange(len(votes)) / STEPS)) / (2 * np.pi))


def peaks(chunks: Iterable[Floats], framing: Framing) -> Iterator[Peaks]:
    window = np.hamming(framing.size).astype(np.float32)
    window *= 2 / window.sum()
    for frames in _frames(chunks, framing):
        spectrum = np.fft.rfft(frames[:, :-1] * window, framing.padded, norm="forward")
        later = np.fft.rfft(frames[:, 1:] * window, framing.padded, norm="forward")
        level = np.abs(spectrum)
        is_peak = np.zeros(level.shape, bool)
        is_peak[:, 1:-1] = (level[:, 1:-1] > level[:, :-2]) & (level[:, 1:-1] >= level[:, 2:])
        found = np.flatnonzero(is_peak & (level > QUIET / framing.padded))
        frame, place = np.divmod(found, level.shape[1])
        turn = np.angle(later.take(found) * spectrum.take(found).conj()) / np.float32(2 * np.pi)
        # A side lobe turns at the rate of the note that it leaks from, which lies elsewhere.
        own = np.flatnonzero(np.abs(turn * framing.padded - place) < 1)
        note = 69 + 12 * np.log2(turn[own] * np.float32(framing.rate / 440))
        yield Peaks(len(frames), frame[own], note, level.take(found[own]) * framing.padded)


def _frames(chunks: Iterable[Floats], framing: Framing) -> Iterator[Floats]:
    """Runs of centred frames, each one sample longer than `framing.size`."""
    run = 64 * framing.hop + framing.size
    waiting, count = [np.zeros(framing.size // 2, np.float32)], framing.size // 2
    for chunk in chunks:
        waiting.append(chunk)
        count += len(chunk)
        if count >= run:
            samples = np.concatenate(waiting)
            while len(samples) >= run:
                yield _windows(samples[:run], framing)
                samples = samples[run - framing.size :]
            waiting, count = [samples], len(samples)
    yield _windows(np.concatenate([*waiting, np.zeros(framing.size // 2 + 1, np.float32)]), framing)


def _windows(samples: Floats, framing: Framing) -> Floats:
    return np.lib.stride_tricks.sliding_window_view(samples, framing.size + 1)[:: framing.hop]
