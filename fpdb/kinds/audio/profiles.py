"""A profile describes a sound as a whole. It finds copies of sounds that have too few distinct words.

It has three parts: the spectrum, the envelope, and a coarse spectrogram that ties the two together. Time is
measured from the centroid of the energy, in units of its mean deviation. So a codec's delay, added silence
and a change of level leave the profile as it is, and nothing needs aligning.
"""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.audio import band_energies
from fpdb.kinds.audio.chance import reaches
from fpdb.kinds.audio.fingerprints import PARTS, PROFILE
from fpdb.kinds.audio.subprints import FRAME_SECONDS, Floats, Words
from fpdb.media.decode import Chunks, resampled
from fpdb.media.fourier import power_of, power_spectra

# These constants are part of the file format.
LONGEST = 30.0
"""In seconds. The profile of a longer sound is that of its beginning."""
_RATE, _WINDOW, _HOP = 22_050, 256, 64
_LOWEST, _HIGHEST = 50, 10_000  # Codecs differ in what they keep beyond these frequencies.
_BAND_EDGES = np.geomspace(30 + 200, _HIGHEST + 200, PARTS["spectrum"] + 1) - 200
_CELL_EDGES = np.append(0, np.geomspace(200 + 400, _HIGHEST + 400, 12) - 400)
_TIME_RANGE = -1.8, 2.8  # through sinh, from before the onset of a decay until it has fallen by 40 dB
_FLOOR = 1e-5  # 50 dB down, where a codec's noise begins
_MARGIN = 1024  # samples on each side, for the ringing of the filter
_MOST_SAMPLES = 6_000_000  # 30 s at 192 kHz

# A sound gets a profile if it is short, narrow or repetitive. Ordinary music of 4 s is none of these.
_SHORT = 3.0  # seconds within 30 dB of the loudest moment
_NARROW = 0.06  # the share of the spectrum's bands within 30 dB of the loudest band
REPETITIVE = 20.0  # the evidence of a perfect copy, which is 35 to 40 for 5 s of music
QUERY_SLACK = 1.3
"""A query meets those limits more easily, so that the copy of a borderline sound gets a profile too."""


class Beginning:
    """Watches a recording's chunks go by, and keeps the first `LONGEST` seconds for a profile."""

    def __init__(self) -> None:
        self._chunks: list[tuple[Floats, float]] = []
        self._seconds, self._room = 0.0, _MOST_SAMPLES

    def watch(self, chunks: Chunks) -> Iterator[tuple[Floats, float]]:
        for samples, rate in chunks:
            if (count := min(round((LONGEST - self._seconds) * rate), self._room, len(samples))) > 0:
                self._chunks.append((samples[:count].copy(), rate))
                self._room -= count
            self._seconds += len(samples) / rate
            yield samples, rate

    def profile(self, words: Words, slack: float = 1.0) -> bytes | None:
        """None if the recording's words will do, or if it is only silence or a steady tone."""
        is_repetitive = not reaches(words, REPETITIVE * slack)
        if not self._chunks or (self._seconds > LONGEST * slack and not is_repetitive):
            return None
        blocks = [(_blocks(samples, rate), rate) for samples, rate in self._chunks]
        levels = np.concatenate([np.vecdot(each, each) / each.shape[1] for each, _ in blocks])
        loud = np.flatnonzero(levels > max(1e-3 * levels.max(), 1e-15))
        is_short = len(loud) * FRAME_SECONDS <= _SHORT * slack
        if not len(loud) or (not is_short and np.count_nonzero(words) < len(loud) / 4):
            return None
        if not (is_short or is_repetitive):
            rows = [(row, rate) for each, rate in blocks for row in each]
            moments = loud[len(loud) // 8 :: len(loud) // 4 + 1]
            if all(_width(*rows[each]) > _NARROW * slack for each in moments):
                return None
        for rate in _RATE, 2 * _RATE:  # What is too high for the first rate is taken an octave down.
            samples = np.concatenate(list(resampled(self._chunks, rate)))
            if np.vecdot(samples, samples) / rate > 0.01 * levels.sum() * FRAME_SECONDS:
                return _profile(samples, rate, self._seconds)
        return None


def _blocks(samples: Floats, rate: float) -> Floats:
    """In rows of one frame's step."""
    size = round(rate * FRAME_SECONDS)
    return np.concatenate([samples, np.zeros(-len(samples) % size, np.float32)]).reshape(-1, size)


def _width(samples: Floats, rate: float) -> float:
    """The share of the bands that are within 30 dB of the loudest."""
    size = 1 << len(samples).bit_length()
    power = power_of(np.fft.rfft(samples * _taper(len(samples)), size, norm="forward"))
    bands = band_energies(power[None], np.minimum(_BAND_EDGES * size / rate, size / 2))[0]
    return np.count_nonzero(bands > 1e-3 * bands.max()) / len(bands)


@functools.lru_cache(4)
def _taper(length: int) -> Floats:
    return np.hanning(length).astype(np.float32)


@functools.lru_cache(2)
def _band_pass(size: int) -> Floats:
    hertz = np.arange(size // 2 + 1, dtype=np.float32) * np.float32(_RATE / size)
    gains: Floats = hertz**2 / (hertz**2 + _LOWEST**2) * np.clip((_HIGHEST - hertz) / 1000, 0, 1)
    return gains


def _profile(samples: Floats, rate: int, seconds: float) -> bytes | None:
    size = 1 << (len(samples) + 4 * _MARGIN).bit_length()
    spectrum = np.fft.rfft(samples, size, norm="forward")
    spectrum *= _band_pass(size)
    bands = band_energies(power_of(spectrum)[None], _BAND_EDGES * size / _RATE + 0.5)[0]

    filtered = np.roll(np.fft.irfft(spectrum, norm="forward"), _MARGIN)[: len(samples) + 2 * _MARGIN]
    power = np.concatenate(list(power_spectra([filtered.astype(np.float32)], _WINDOW, _HOP, _WINDOW // 2)))
    frames = band_energies(power, _CELL_EDGES * _WINDOW / _RATE + 0.5)
    envelope = frames.sum(axis=1, dtype=np.float64)
    if not (envelope.any() and bands.any()):
        return None
    centroid = np.average(np.arange(len(frames)), weights=envelope)
    spread = np.average(np.abs(np.arange(len(frames)) - centroid), weights=envelope)

    profile = np.zeros((), PROFILE)
    profile["spectrum"] = _levels(bands)
    profile["envelope"] = _levels(_pooled(envelope[:, None], centroid, spread, PARTS["envelope"]))
    profile["cells"] = _levels(_pooled(frames, centroid, spread, PARTS["cells"] // frames.shape[1]))
    profile["centroid"] = max(round((centroid * _HOP + _WINDOW / 2 - _MARGIN) / rate * 1000), 0)
    profile["scales"] = np.log([spread, max(seconds, LONGEST)])
    return profile.tobytes()


def _pooled(frames: NDArray[np.floating], centroid: float, spread: float, count: int) -> NDArray[np.float64]:
    """Each column's energy in `count` spans that cover all time, and are shortest at the centroid."""
    totals = np.pad(np.cumsum(frames, axis=0, dtype=np.float64), ((1, 0), (0, 0)))
    edges = centroid + 0.5 + spread * np.sinh(np.linspace(*_TIME_RANGE, count + 1))
    edges[[0, -1]] = 0, len(frames)
    return np.diff([np.interp(edges, np.arange(len(totals)), column) for column in totals.T]).T.ravel()


def _levels(energies: NDArray[np.floating]) -> NDArray[np.floating]:
    """From 0 to 255, on a scale near that of loudness."""
    levels = (energies.clip(0) / energies.max() + _FLOOR) ** 0.25 - _FLOOR**0.25
    scaled: NDArray[np.floating] = np.rint(levels * (255 / levels.max()))
    return scaled
