"""Line two recordings up to the sample, subtract one from the other, and measure what is left.

A codec leaves a residue that lies below the sound in every band at every moment, since it must stay masked.
Whatever was added, removed or replaced stands out somewhere. Time and frequency are cut into cells to see it.
"""

from collections.abc import Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fpdb.media.decode import Recording, Samples
from fpdb.media.fourier import hann

RATE = 22_050
WINDOW, HOP = 1024, 512
CELL = 8  # frames, which last about as long as a syllable
BLOCK = 64 * CELL * HOP  # samples that share the gain and phase of each band
LEAD = 2**19  # samples, about 24 s, within which the delay is sought

# In bins of 21.5 Hz, from 43 Hz to 9 kHz. The bands are about as wide as the ear's critical bands.
EDGES = np.array([2, 8, 15, 22, 29, 37, 46, 57, 70, 85, 103, 125, 152, 186, 240, 320, 420])
WAVEFORM_BANDS = 13  # Above 4 kHz a codec may keep only the energy, or not even that.

MASKED = 10 ** (-20 / 10)  # A band so far below the rest of its moment may be dropped by a codec,
INAUDIBLE = 10 ** (-40 / 10)  # and so may one this far below the whole recording.

Reals = NDArray[np.float64]
Spectra = NDArray[np.complex64]


class Difference(NamedTuple):
    worst: float
    """While both recordings last, the greatest residue of a moment, as a share of the energy in its bands."""
    overall: float
    """The plain difference, with no change of gain or phase, as a share of all energy."""
    tilt: float
    """By how many decibels the gain of some band departs from the usual gain."""
    keeper_goes_on: bool
    """Whether it has sound before the other begins or after the other ends."""
    other_goes_on: bool


class _Stream:
    """A recording, block by block, with silence before and after it."""

    def __init__(self, chunks: Iterator[Samples]) -> None:
        self._chunks = chunks
        self._samples = np.empty(0, np.float32)
        self.start = self.stop = 0

    def peek(self, count: int) -> Samples:
        pieces, held = [self._samples], len(self._samples)
        while held < count and (chunk := next(self._chunks, None)) is not None:
            pieces.append(chunk)
            held, self.stop = held + len(chunk), self.stop + len(chunk)
        self._samples = np.concatenate(pieces)
        return self._samples[:count]

    def delay(self, count: int) -> None:
        self._samples = np.pad(self._samples, (count, 0))
        self.start, self.stop = count, self.stop + count

    def spectra(self, count: int) -> Spectra:
        samples = self.peek(count + HOP)
        self._samples = self._samples[count:]
        frames = sliding_window_view(np.pad(samples, (0, count + HOP - len(samples))), WINDOW)[::HOP]
        spectra = np.fft.rfft(frames * hann(WINDOW, scale=WINDOW), norm="forward")
        return np.asarray(spectra[:, : EDGES[-1]], np.complex64)


def difference(keeper: str, other: str) -> Difference:
    """It holds two kilobytes for each second of sound."""
    with (
        closing(iter(Recording(keeper, RATE))) as our_chunks,
        closing(iter(Recording(other, RATE))) as their_chunks,
    ):
        ours, theirs = _Stream(our_chunks), _Stream(their_chunks)
        lag = _lag(ours.peek(LEAD), theirs.peek(LEAD))
        ours.delay(HOP + max(lag, 0))
        theirs.delay(HOP + max(-lag, 0))
        blocks = []
        while left := max(len(ours.peek(BLOCK)), len(theirs.peek(BLOCK))):
            count = -(-left // (CELL * HOP)) * CELL * HOP
            blocks.append(_cells(ours.spectra(count), theirs.spectra(count)))
    cells = np.concatenate(blocks, axis=1)
    starts = np.arange(cells.shape[1]) * CELL * HOP
    stops = starts + CELL * HOP + HOP
    # Codecs pad a recording by less than a cell. Where one is longer than that, the rest is judged apart.
    slack = CELL * HOP
    first, last = max(ours.start, theirs.start), min(ours.stop, theirs.stop)
    before = (starts < first) & (abs(ours.start - theirs.start) > slack)
    after = (stops > last) & (abs(ours.stop - theirs.stop) > slack)
    return _summary(cells, before | after)


def _lag(ours: Samples, theirs: Samples) -> int:
    """By how many samples theirs is late. The spectrum is half whitened, so that bass does not decide."""
    size = 1 << (len(ours) + len(theirs)).bit_length()
    cross = np.fft.rfft(theirs, size, norm="forward") * np.fft.rfft(ours, size, norm="forward").conj()
    lag = int(np.abs(np.fft.irfft(cross / np.sqrt(np.abs(cross) + np.float32(1e-30)), size)).argmax())
    return lag if lag < len(theirs) else lag - size


def _cells(ours: Spectra, theirs: Spectra) -> Reals:
    """By (measure, cell, band): our energy, theirs, the residue, and the plain difference."""

    def summed(values: NDArray[Any]) -> NDArray[np.complex128]:
        bands = np.add.reduceat(values, EDGES[:-1], axis=1)
        return np.asarray(bands.reshape(-1, CELL, len(EDGES) - 1).sum(axis=1, dtype=np.complex128))

    our_energy, their_energy = (summed(np.square(np.abs(each))).real for each in (ours, theirs))
    cross = summed(theirs * ours.conj())
    # A complex gain for each band absorbs a fraction of a sample, and the phase of a codec's filters.
    both = their_energy > 1e-3 * our_energy * their_energy.sum() / (our_energy.sum() + 1e-30)
    gains = (cross * both).sum(axis=0) / ((our_energy * both).sum(axis=0) + 1e-30)
    scaled = np.abs(gains) ** 2 * our_energy
    residue = their_energy + scaled - 2 * (gains.conj() * cross).real
    return np.stack(
        [our_energy, their_energy, residue.clip(0), summed(np.square(np.abs(theirs - ours))).real]
    )


def _summary(cells: Reals, outside: NDArray[np.bool_]) -> Difference:
    low = slice(WAVEFORM_BANDS)
    ours, theirs, residue, plain = cells[:, ~outside]
    if not (ours[:, low].sum() and theirs[:, low].sum()):
        return Difference(1, 1, 0, False, False)
    gain = theirs[:, low].sum() / ours[:, low].sum()
    ours = ours * gain
    level = theirs.sum(axis=1).mean()
    louder = np.maximum(ours, theirs)
    floors = MASKED * louder.sum(axis=1, keepdims=True) + INAUDIBLE * level
    # In the high bands, only sound that the other has and the keeper lacks counts.
    residue[:, WAVEFORM_BANDS:] = (np.sqrt(theirs) - np.sqrt(ours)).clip(0)[:, WAVEFORM_BANDS:] ** 2
    worst = np.sort(residue / (louder + floors), axis=1)[:, -2:].mean(axis=1).max()
    ratios = (theirs + floors).sum(axis=0) / (ours + floors).sum(axis=0)
    ends = cells[:2, outside].sum(axis=2) * [[gain], [1]]
    beyond = (ends - 2 * ends[::-1]).max(axis=1, initial=0) > 10 * INAUDIBLE * level
    return Difference(
        worst=float(worst),
        overall=float(plain.sum() / theirs.sum()),
        tilt=float(np.abs(10 * np.log10(ratios[low])).max()),
        keeper_goes_on=bool(beyond[0]),
        other_goes_on=bool(beyond[1]),
    )
