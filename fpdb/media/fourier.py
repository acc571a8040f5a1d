"""Short-time power spectra of a stream."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]

_BATCH = 64  # frames to transform at once: enough to hide Python, few enough to stay in the cache


def power_spectra(chunks: Iterable[Floats], window: int, hop: int, bins: int) -> Iterator[Floats]:
    """The lowest bins of a Hann frame every `hop` samples, in batches, however the samples were cut up."""
    # numpy transforms in single precision, four times as fast, only if it also scales. The taper undoes that.
    taper = (window * np.hanning(window + 1)[:-1]).astype(np.float32)
    rest = np.empty(0, np.float32)
    for chunk in chunks:
        rest = np.concatenate([rest, chunk])
        if len(rest) < window:
            continue
        frames = np.lib.stride_tricks.sliding_window_view(rest, window)[::hop]
        for start in range(0, len(frames), _BATCH):
            spectrum = np.fft.rfft(frames[start : start + _BATCH] * taper, norm="forward")[:, :bins]
            yield np.square(spectrum.real) + np.square(spectrum.imag)
        rest = rest[len(frames) * hop :]
