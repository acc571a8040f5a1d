"""Creating, opening and configuring a database."""

import os
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self, cast

from fpdb import kinds
from fpdb.errors import ExistsError, InvalidTypeError, InvalidValueError
from fpdb.kinds.base import Kind, Tuning, with_options
from fpdb.reading import kind_of
from fpdb.store import Gate, Store, View, Writer
from fpdb.transactions import Snapshot, Transaction
from fpdb.writing import Writes

PathLike = str | bytes | os.PathLike[str] | os.PathLike[bytes]
Progress = Callable[[int, int], object]


def absolute(path: PathLike) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise InvalidTypeError(f"A path must be a str or a Path, not {type(path).__name__}.")
    text = os.fsdecode(path)
    if not text or "\0" in text:
        raise InvalidValueError(f"{text!r} is not a path.")
    return str(Path(text).absolute())


def create(path: PathLike, kind: Kind, *, exist_ok: bool = False) -> "Database":
    """Make a database, which is a folder, for one kind of item.

    With `exist_ok`, one that is there is opened if it stores such fingerprints. It keeps its own settings.
    """
    if not isinstance(kind, Kind):
        raise InvalidTypeError(
            f"kind must be a kind of item, such as fpdb.Audio() or fpdb.Bits(64), not {kind!r}."
        )
    path = absolute(path)
    if not Store.create(path, kind) and not exist_ok:
        raise ExistsError(f"There is a database at {path} already. Open it, or pass exist_ok=True.")
    database = Database(path)
    if (stored := database.kind)._format != kind._format:
        database.close()
        raise InvalidValueError(f"{path} holds {stored!r}, not {kind!r}. Use another database.")
    return database


def open(path: PathLike, *, readonly: bool = False) -> "Database":
    """Open a database. With `readonly` it cannot be changed, and its folder need not be writable."""
    return Database(path, readonly=readonly)


class Database(Writes):
    """An open database. Each read sees the latest commit, and each write is a transaction of its own.

    Threads may share it, and a forked child may go on using it.
    """

    def __init__(self, path: PathLike, *, readonly: bool = False) -> None:
        self._store = Store(absolute(path), kinds.from_header, bool(readonly))
        self._release = weakref.finalize(self, self._store.close)
        self._release.atexit = False  # a daemon thread may still be searching then
        self._gate = Gate(f"The database {self._store.path} is closed.")
        self._snapshots: weakref.WeakSet[Snapshot] = weakref.WeakSet()
        self._kind = self.kind

    @property
    def path(self) -> Path:
        return Path(self._store.path)

    def __repr__(self) -> str:
        return f"<fpdb.Database {self._store.path!r}{', closed' if self._gate.closed else ''}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Wait for the calls and transactions of other threads, and end all snapshots."""
        self._gate.close()
        for snapshot in list(self._snapshots):
            snapshot.close()
        self._release()

    def snapshot(self) -> Snapshot:
        """The database as it is now, unchanging whatever is written later."""
        with self._gate:
            return self._snapshot_of(self._store.view())

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        """A `with` block whose writes are all durable when it ends, or all undone if it raises.

        It waits for any other writer. Readers never wait for it.
        """
        with self._writer() as writer:
            transaction = Transaction(writer, self._snapshot_of)
            try:
                yield transaction
            finally:
                transaction._end()

    def reindex(self, index: Any, *, progress: Progress | None = None) -> None:
        """Rebuild the tables from the stored fingerprints, in one transaction.

        `index` is an index of `Bits`, or the same kind with other settings.
        """
        with self._writer() as writer:
            writer.configure(cast(Kind, writer.scheme)._reindexed(index), progress)

    def tune(
        self,
        samples: Iterable[Any] | None = None,
        *,
        dry_run: bool = False,
        progress: Progress | None = None,
        **targets: Any,
    ) -> Tuning:
        """Fit the settings to what is stored and to sample queries, in one transaction."""
        if dry_run:
            with self._view() as view:
                return with_options(kind_of(view)._tune, view, samples, options=targets)
        with self._writer() as writer:
            with writer.view() as view:
                tuning = with_options(kind_of(view)._tune, view, samples, options=targets)
            writer.configure(tuning.after, progress)
        return tuning

    def info(self) -> dict[str, Any]:
        with self._view() as view:
            kind = kind_of(view)
            return {
                "path": self._store.path,
                "kind": kind._label,
                "items": len(view),
                "settings": kind._describe(view.collection),
                "segments": len(view.state.segments),
                "file_bytes": self._store.environment.file_size(),
            }

    def _snapshot_of(self, view: View) -> Snapshot:
        snapshot = Snapshot(view, self._gate, self)
        self._snapshots.add(snapshot)
        return snapshot

    @contextmanager
    def _view(self) -> Iterator[View]:
        with self._gate, self._store.view() as view:
            yield view

    def _steady(self) -> Snapshot:
        return self.snapshot()

    @contextmanager
    def _writer(self) -> Iterator[Writer]:
        with self._gate.lent(), self._store.locked(), self._store.writer() as writer:
            yield writer
            writer.configure(cast(Kind, writer.scheme)._retuned(writer.settled().size))

    def _extractor(self) -> Kind:
        with self._gate:
            return self._kind
