"""Snapshots and transactions."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NoReturn, cast

from fpdb._kernels.scopes import caller, contextmanager
from fpdb.errors import InvalidTypeError, StateError
from fpdb.kinds.base import Kind
from fpdb.reading import Reads
from fpdb.store import Closable, Gate, View, Writer
from fpdb.writing import Writes


def _refuse_pickling(self: object) -> NoReturn:
    raise InvalidTypeError(
        f"A {type(self).__name__} cannot be copied or sent to another process. "
        "Send the Database, which reopens there."
    )


class Snapshot(Reads, Closable):
    """The database as it was at one moment, from `Database.snapshot`. It has the methods that read.

    Threads may share it. Close it soon, best by using it in a `with` block: the file cannot reuse space while
    it is open.
    """

    def __init__(self, view: View, database_gate: Gate, database: object) -> None:
        self._fixed = view
        self._database = database  # which would close if it were collected
        self._database_gate = database_gate
        self._gate = Gate("The snapshot is closed.")

    __reduce__ = _refuse_pickling

    def __del__(self) -> None:
        self._fixed.close()

    def close(self) -> None:
        """End the snapshot, once its running searches have. Closing it again does nothing.

        Raises:
            StateError: This is called from inside one of the snapshot's own calls.
        """
        self._gate.close()
        self._fixed.close()

    @contextmanager
    def _view(self) -> Iterator[View]:
        with self._database_gate, self._gate, self._fixed.reading.verified():
            yield self._fixed

    def _steady(self) -> AbstractContextManager[Reads]:
        return nullcontext(self)


class Transaction(Writes):
    """Changes that take effect together when the `with` block ends, or not at all if it raises.

    `Database.transaction` begins one. It has the methods that read and write items, but not `add_files`. Its
    reads see its own writes. Only the thread that began it may use it.
    """

    def __init__(self, writer: Writer, snapshot_of: Callable[[Callable[[], View]], Snapshot]) -> None:
        self._open_writer: Writer | None = writer
        self._snapshot_of = snapshot_of
        self._owner = caller()

    __reduce__ = _refuse_pickling

    def _end(self) -> None:
        self._open_writer = None

    def _own_writer(self) -> Writer:
        if self._open_writer is None:
            raise StateError("The transaction has ended.")
        if caller() != self._owner:
            raise StateError("Only the thread that began a transaction may use it.")
        return self._open_writer

    def _view(self) -> View:
        return self._own_writer().view()

    def _steady(self) -> Snapshot:
        return self._snapshot_of(self._view)

    @contextmanager
    def _writer(self) -> Iterator[Writer]:
        writer = self._own_writer()
        with writer.savepoint():
            yield writer

    def _cached_kind(self) -> Kind:
        return cast(Kind, self._own_writer().scheme)
