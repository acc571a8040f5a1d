import numpy as np
from numpy.typing import NDArray

_Words = NDArray[np.uint32]
_Singles = NDArray[np.float32]
_Doubles = NDArray[np.float64]

def band_energies(power: _Singles, edges: _Doubles) -> _Singles: ...
def band_changes(bands: _Singles, first: int, lag: int, silence: float) -> tuple[_Singles, _Singles]: ...
def denoise(power: _Singles, half_gain: _Singles, reach: int) -> _Singles: ...
def sieve(
    capsule: object, positions: NDArray[np.int64], anchors: NDArray[np.int64], words: _Words, trusted: _Words
) -> _Singles: ...
def sweep(
    stored: _Words,
    pivots: _Doubles,
    anchors: _Doubles,
    steps: _Doubles,
    slack: int,
    words: _Words,
    trusted: _Words,
) -> _Doubles: ...
def correlate(stored: _Words, lines: _Doubles, weights: _Singles) -> tuple[_Doubles, _Doubles, _Words]: ...
def autocorrelation(stored: _Words, lags: int, spread: int) -> _Singles: ...
