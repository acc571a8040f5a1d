"""Short-time power spectra of a stream."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]

_BATCH = 96  # frames to transform at once: enough to hide Python, few enough to stay in the cache


def power_spectra(chunks: Iterable[Floats], window: int, hop: int, bins: int) -> Iterator[Floats]:
    """The lowest bins of a Hann frame every `hop` samples, in batches, however the samples were cut up."""
    # numpy transforms in single precision, four times as fast, only if it also scales. The taper undoes that.
    taper = hann(window, scale=window)
    rest = np.empty(0, np.float32)
    for chunk in chunks:
        rest = np.concatenate([rest, chunk])
        if len(rest) < window:
            continue
        shape, strides = ((len(rest) - window) // hop + 1, window), (hop * rest.itemsize, rest.itemsize)
        frames = np.ndarray(shape, rest.dtype, rest, strides=strides)  # quicker than `sliding_window_view`
        for start in range(0, len(frames), _BATCH):
            yield power_of(np.fft.rfft(frames[start : start + _BATCH] * taper, norm="forward")[:, :bins])
        rest = rest[len(frames) * hop :]


def power_of(spectrum: NDArray[np.complexfloating]) -> Floats:
    """The squared magnitudes. The last axis must be contiguous."""
    squares = np.square(spectrum.view(spectrum.real.dtype))
    power: Floats = squares[..., ::2] + squares[..., 1::2]
    return power


@functools.lru_cache(8)
def hann(length: int, scale: float = 1) -> Floats:
    return (scale * np.hanning(length + 1)[:-1]).astype(np.float32)
