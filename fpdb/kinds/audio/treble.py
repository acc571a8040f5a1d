"""Spectra above 1,750 Hz, for the few frames whose sound lies there: birdsong, beeps and cymbals.

Ordinary music should not pay for them. So the samples are kept at their own rate for a moment, and a frame is
transformed only if its energy is far above what the low spectrum accounts for.
"""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.audio import band_energies
from fpdb.media.decode import Chunks
from fpdb.media.fourier import Floats, power_of

LOWEST, HIGHEST = 1750.0, 10_000.0  # hertz; MP3 at 64 kbit/s and a rate of 22,050 Hz both keep the top
_BANDS, _COLUMNS_IN_BAND = 33, 4
_SPARE = 17  # columns on each side of the bands, for a pitch of 0.8 to 1.25
COLUMNS = _BANDS * _COLUMNS_IN_BAND + 2 * _SPARE + 2
_STEP = np.log(HIGHEST / LOWEST) / (_BANDS * _COLUMNS_IN_BAND)
_HERTZ = np.append(LOWEST * np.exp(_STEP * (np.arange(COLUMNS) - _SPARE)), np.inf)

_BLOCKS = 16  # A frame's energy is estimated from so many blocks of samples.
_BLOCK_WEIGHTS = np.sin(np.pi * (np.arange(_BLOCKS) + 0.5) / _BLOCKS) ** 4


def edges(pitch: float) -> NDArray[np.float64]:
    """In columns: the edges of the bands, and then the end of the spectrum."""
    bands = _SPARE + _COLUMNS_IN_BAND * np.arange(_BANDS + 1) + np.log(pitch) / _STEP
    return np.append(bands, COLUMNS).clip(0, COLUMNS - 1e-6)


class Treble:
    """Watches chunks go by, and gives the spectra of recent frames on a logarithmic axis.

    Frames are `window` samples long at `low_rate`, and powers are in the units of a spectrum at that rate.
    Sound that was sampled at less than `least_rate` is ignored.
    """

    def __init__(self, window: int, low_rate: int, least_rate: float) -> None:
        self._window, self._low_rate, self._least_rate = window, low_rate, least_rate
        self._samples = np.empty(0, np.float32)
        self._rate = float(low_rate)
        self._origin = 0.0  # when the present rate began, in seconds
        self._dropped = 0

    def watch(self, chunks: Chunks) -> Iterator[tuple[Floats, float]]:
        for samples, rate in chunks:
            if rate != self._rate:
                self._origin += (self._dropped + len(self._samples)) / self._rate
                self._samples, self._rate, self._dropped = self._samples[:0], rate, 0
            self._samples = np.concatenate([self._samples, samples])
            yield samples, rate

    def spectra(self, times: NDArray[np.float64], least_energies: Floats) -> Floats:
        """For frames that start at these rising times. Those with less energy in all get zeros."""
        result = np.zeros((len(times), COLUMNS), np.float32)
        block = round(self._window * self._rate / self._low_rate / _BLOCKS)
        starts = np.rint((times - self._origin) * self._rate).astype(np.intp) - self._dropped
        if self._rate >= self._least_rate and starts[-1] >= 0:
            loud = np.flatnonzero((self._energies(starts, block) > least_energies) & (starts >= 0))
            if len(loud):
                result[loud] = self._transformed(starts[loud])
        done = max(int(starts[-1]), 0) // block * block
        self._samples, self._dropped = self._samples[done:], self._dropped + done
        return result

    def _energies(self, starts: NDArray[np.intp], block: int) -> NDArray[np.float64]:
        """By Parseval's theorem, what each frame's whole spectrum would add up to."""
        firsts = (starts.clip(0) + block // 2) // block
        count = min(firsts[-1] + _BLOCKS, len(self._samples) // block)
        blocks = self._samples[: count * block].reshape(count, block)
        energies = np.zeros(firsts[-1] + _BLOCKS)
        energies[:count] = np.vecdot(blocks, blocks)
        scale = self._window / 2 * self._low_rate / self._rate
        frames: NDArray[np.float64] = scale * np.correlate(energies, _BLOCK_WEIGHTS)[firsts]
        return frames

    def _transformed(self, starts: NDArray[np.intp]) -> Floats:
        taper, size, bins = _transform(self._window, self._low_rate, self._rate)
        frames = np.zeros((len(starts), size), np.float32)
        for frame, start in zip(frames, starts, strict=True):
            samples = self._samples[start : start + len(taper)]
            np.multiply(samples, taper[: len(samples)], out=frame[: len(samples)])
        spectrum = np.fft.rfft(frames, norm="forward")  # scaled, so in single precision
        return band_energies(power_of(spectrum), bins)


@functools.lru_cache(8)
def _transform(window: int, low_rate: int, rate: float) -> tuple[Floats, int, NDArray[np.float64]]:
    """For one rate: the scaled taper, a size that transforms quickly, and the columns' edges in bins."""
    length = round(window * rate / low_rate)
    unit = 1 << max(length.bit_length() - 4, 1)
    size = -(-length // unit) * unit
    taper = np.hanning(length + 1)[:-1] * np.sqrt(size * length) * low_rate / rate
    return taper.astype(np.float32), size, np.minimum(_HERTZ * size / rate + 0.5, size // 2)
