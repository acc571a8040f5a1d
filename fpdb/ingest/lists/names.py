"""Naming rows, so that none is lost to another of the same name."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fpdb.ingest.lists import headings
from fpdb.ingest.lists.base import SAMPLE_ROWS, Batch, Block
from fpdb.ingest.messages import Listener, count, quoted
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import STDIN, Source
from fpdb.paths import Speller

if TYPE_CHECKING:
    from fpdb.protocols import AnyDatabase
    from fpdb.results import Metadata, Name

Pairs = NDArray[np.int64]
"""Two rows: the hashes of some names in rising order, and those of their values."""

MAX_IN_MEMORY = 1 << 21  # a run of this many names is moved to a temporary file, and merged no further
PREFIX_BITS = 22  # 4 MB, which spare a million names nine in ten of their look-ups


class Namer:
    """A row without a name is called PATH#N, counting from 0.

    So is a row whose guessed name is among the `used` ones with another value. Queries have no `used`.
    """

    def __init__(self, source: Source, options: ReadOptions, used: UsedNames | None) -> None:
        path = source.path if used is None or source.path == STDIN else Speller().name(source.path)
        self.prefix = f"{path}#"
        self.repeats = self._clashes = 0
        self._options, self._used = options, used
        self._replaces = bool(options.name_column or options.names)
        self._example: Name | None = None

    def name(
        self, block: Block, places: Sequence[int], heading: str | None
    ) -> tuple[list[Name], list[Metadata] | None]:
        """The names and the metadata, in which a row that loses its name keeps it."""
        names, metadata = block.names, block.metadata
        if names is None:
            return [f"{self.prefix}{place}" for place in places], metadata
        if None in names:
            names = [
                f"{self.prefix}{place}" if name is None else name
                for name, place in zip(names, places, strict=True)
            ]
        if self._used is None or not names:
            return names, metadata
        clashes, repeats = self._used.enter(names, block.values)
        if clashes and not self._clashes:
            self._example = names[clashes[0]]
        self._clashes, self.repeats = self._clashes + len(clashes), self.repeats + repeats
        if clashes and not self._replaces:
            metadata = metadata or [{} for _ in names]
            for row in clashes:
                metadata[row]["key" if heading == headings.KEYS else heading] = names[row]
                names[row] = f"{self.prefix}{places[row]}"
        return names, metadata

    def describe_clashes(self) -> str | None:
        if not self._clashes:
            return None
        option = self._options.spelled("name_column")
        renamed = (
            f"Each was named {self.prefix}N, by its place. To let later rows replace earlier, give {option}."
        )
        return (
            f"{count(self._clashes, 'row')} had the name of an earlier row with another value, such as "
            f"{quoted(self._example)}. {'The last of each name was kept.' if self._replaces else renamed}"
        )


def beside_earlier_pipes(
    batches: Iterable[Batch], plain: str, db: AnyDatabase, listener: Listener
) -> Iterator[Batch]:
    """All pipes have one path. If its rows would replace others, its checksum joins their names."""
    prefix, kind = None, db.kind
    for batch in batches:
        rows = [
            row for row, name in enumerate(batch.names) if isinstance(name, str) and name.startswith(plain)
        ]
        if rows and prefix is None:
            stored = ((db.get(batch.names[row]), batch.values[row]) for row in rows[:SAMPLE_ROWS])
            prefix = plain
            if any(item and item.fingerprint.data != kind.fingerprint(value).data for item, value in stored):
                prefix = f"{plain[:-1]}{batch.source.checksum():08x}#"
                listener.note(
                    f"{batch.source.title}: the names {plain}N are taken, so its rows are {prefix}N."
                )
        for row in rows:
            batch.names[row] = f"{prefix}{str(batch.names[row]).removeprefix(plain)}"
        yield batch


def _hashes(cells: Any) -> NDArray[np.int64]:
    """Python's hash of text is a keyed SipHash. Its hashes of numbers collide far too easily."""
    if isinstance(cells, np.ndarray):  # rows of bytes
        weights = _hashes([str(place) for place in range(cells.shape[1])]) | 1
        return np.asarray(cells @ weights)
    if set(map(type, cells)) != {str}:
        cells = [each if type(each) is str else f"\0{each}" for each in cells]
    return np.fromiter(map(hash, cells), np.int64, len(cells))


class UsedNames:
    """The names of a run, at 16 bytes each and in bounded memory."""

    def __init__(self) -> None:
        self._kept: list[Pairs] = []
        self._pending: list[Pairs] = []
        self._seen = np.zeros(1 << PREFIX_BITS, bool)
        """By the first bits of a hash, whether any name had them. Other names need not be looked up."""

    def enter(self, names: Sequence[Any], values: Any) -> tuple[list[int], int]:
        """The rows whose name was used for another value, and how many repeat both a name and its value."""
        keys = _hashes(names)
        order = keys.argsort()
        if (keys[order[1:]] == keys[order[:-1]]).any():  # the earliest of equal names must come first
            order = keys.argsort(kind="stable")
        keys, digests = keys[order], _hashes(values)[order]
        is_new = np.concatenate([[True], keys[1:] != keys[:-1]])
        earlier = digests[is_new][is_new.cumsum() - 1]
        prefixes = keys >> 64 - PREFIX_BITS
        suspects = np.flatnonzero(self._seen[prefixes])
        self._seen[prefixes] = True
        for used, their_digests in (*self._kept, *self._pending):
            places = used.searchsorted(keys[suspects]).clip(max=len(used) - 1)
            found = used[places] == keys[suspects]
            earlier[suspects[found]], is_new[suspects[found]] = their_digests[places[found]], False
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
        import tempfile

        with tempfile.TemporaryFile() as file:
            file.write(run.data)
            file.flush()
            run = np.memmap(file, np.int64, "r", shape=run.shape)
    runs.append(run)
