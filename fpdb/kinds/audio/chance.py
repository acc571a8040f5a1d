"""How much more than independent bits two series of words can agree by chance.

Frames overlap and music repeats, so bits are far from independent. By Bartlett's formula, that inflates the
variance of a chance correlation by the summed product of both sides' autocorrelations.
"""

import numpy as np
from numpy.typing import NDArray

from fpdb._kernels.audio import autocorrelation
from fpdb.kinds.audio.subprints import BITS, FRAME_SECONDS, Floats, Words
from fpdb.media.fourier import power_of

LAGS = 48
"""Over how many frames the dependence is measured: about a bar of music."""
_NEAR, _FAR = 3, 24
"""Over how many bands. In music it ends after two, but the click that starts a beep sets all bits at once."""
_REACHES_FAR = 0.15  # a correlation across `_NEAR` bands, which none of 218 excerpts of music had


def dependence(words: Words) -> Floats:
    """The autocorrelation of the bits in each row of words, by (row, lag, shift in bands)."""
    reaches_far = np.abs(autocorrelation(words, 1, _NEAR)[:, 0, 0]).max(initial=0) > _REACHES_FAR
    return autocorrelation(words, LAGS, _FAR if reaches_far else _NEAR)


def weights_dependence(weights: Floats, spread: int) -> Floats:
    """As `dependence`, for weights by (row, frame, bit), and over `spread` bands on each side."""
    shape = (-(-(max(weights.shape[1], LAGS) + LAGS) // 32) * 32, -(-(BITS + spread) // 4) * 4)
    # Scaled transforms are in single precision. Only the lags that are wanted are transformed back in full.
    power = power_of(np.fft.fft(np.fft.rfft(weights, shape[1], norm="ortho"), shape[0], 1, norm="ortho"))
    products = np.fft.irfft(np.fft.ihfft(power, axis=1)[:, :LAGS], shape[1])
    near = products[:, :, np.arange(-spread, spread + 1)]
    return np.asarray(near / (products[:, :1, :1] + 1e-9), np.float32)


def inflation(first: Floats, second: Floats) -> Floats:
    """By (row of `first`, row of `second`), from their dependences. A lag also counts for its negative."""
    sums: Floats = 2 * np.einsum("als,bls->ab", first, second) - first[:, 0] @ second[:, 0].T
    return sums


def own_evidence(own: Floats, frames: NDArray[np.intp]) -> NDArray[np.float64]:
    """What a perfect copy of each row of words would score, from their dependence and how many are not 0."""
    squares = np.square(own).sum(axis=2)
    evidence: NDArray[np.float64] = np.sqrt(
        BITS * frames / np.maximum(2 * squares.sum(axis=1) - squares[:, 0], 1)
    )
    return evidence


def reaches(words: Words, evidence: float) -> bool:
    """Whether some 12 s of these words, the length of a query's parts, have so much `own_evidence`."""
    length = round(12 / FRAME_SECONDS)
    parts = (words[None, start : start + length] for start in range(0, len(words), length))
    return any(own_evidence(dependence(each), np.count_nonzero(each, axis=1))[0] > evidence for each in parts)
