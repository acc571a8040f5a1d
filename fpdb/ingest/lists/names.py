"""Noticing names that a run has used already, with 16 bytes for each and in bounded memory."""

import tempfile
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Pairs = NDArray[np.int64]
"""Two rows: the hashes of some names in rising order, and those of their values."""

MAX_IN_MEMORY = 1 << 21  # a run of this many names is moved to a temporary file, and merged no further


def _hashes(cells: Sequence[Any]) -> NDArray[np.int64]:
    """Python's hash of text is a keyed SipHash. Its hashes of numbers collide far too easily."""
    texts = (
        cells
        if set(map(type, cells)) == {str}
        else [each if type(each) is str else f"\0{each}" for each in cells]
    )
    return np.fromiter(map(hash, texts), np.int64, len(cells))


class UsedNames:
    def __init__(self) -> None:
        self._kept: list[Pairs] = []
        self._pending: list[Pairs] = []

    def enter(self, names: Sequence[Any], values: Sequence[Any]) -> tuple[list[int], int]:
        """The rows whose name was used for another value, and how many repeat both a name and its value."""
        keys = _hashes(names)
        order = keys.argsort()
        if (keys[order[1:]] == keys[order[:-1]]).any():  # the earliest of equal names must come first
            order = keys.argsort(kind="stable")
        keys, digests = keys[order], _hashes(values)[order]
        is_new = np.concatenate([[True], keys[1:] != keys[:-1]])
        earlier = digests[is_new][is_new.cumsum() - 1]
        for used, their_digests in (*self._kept, *self._pending):
            places = used.searchsorted(keys).clip(max=len(used) - 1)
            found = used[places] == keys
            earlier[found], is_new[found] = their_digests[places[found]], False
        if is_new.any():
            _push(self._pending, np.stack([keys[is_new], digests[is_new]]))
        clashes = earlier != digests
        return sorted(order[clashes].tolist()), int((~is_new & ~clashes).sum())

    def keep(self) -> None:
        """The names that were entered have been committed."""
        for run in self._pending:
            _push(self._kept, run)
        self._pending = []

    def undo(self) -> None:
        self._pending = []


def _push(runs: list[Pairs], run: Pairs) -> None:
    """Runs of about one length are merged, so that they stay few."""
    while (
        runs
        and runs[-1].shape[1] <= 2 * run.shape[1]
        and max(run.shape[1], runs[-1].shape[1]) < MAX_IN_MEMORY
    ):
        run = np.concatenate([runs.pop(), run], axis=1)
        run = run.take(run[0].argsort(kind="stable"), axis=1)
    if run.shape[1] >= MAX_IN_MEMORY and not isinstance(run, np.memmap):
        with tempfile.TemporaryFile() as file:
            file.write(run.data)
            file.flush()
            run = np.memmap(file, np.int64, "r", shape=run.shape)
    runs.append(run)
