"""An open database, as far as storage goes."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from fpdb.errors import ReadOnlyError, StateError
from fpdb.store import files, state
from fpdb.store.environment import FIRST_TABLE, META, Environment, ReadTransaction
from fpdb.store.locks import caller
from fpdb.store.scheme import Scheme
from fpdb.store.staging import staging_file
from fpdb.store.state import SchemeLoader, State
from fpdb.store.view import View
from fpdb.store.writer import Writer


class Store:
    def __init__(self, path: str, load_scheme: SchemeLoader, readonly: bool) -> None:
        self.path, self.readonly = path, readonly
        self._load_scheme = load_scheme
        self._latest: tuple[int, int, State] | None = None  # with its epoch and version
        self.environment = Environment.attach(path, readonly)
        try:
            self.view().close()
        except BaseException:
            self.close()
            raise

    @staticmethod
    def create(path: str, scheme: Scheme) -> bool:
        """Write an empty database. False if there is one already."""

        def write(name: str) -> None:
            with staging_file(name, scheme):
                pass

        with files.explaining(path):
            return files.create(path, write)

    def close(self) -> None:
        self._latest = None
        self.environment.close()

    def view(self) -> View:
        """The latest committed state. Close the view soon: no page that it can see is reused until then."""
        while True:
            reading = self.environment.read()
            try:
                current = self._state_of(reading)
                if reading.databases >= FIRST_TABLE + len(current.layout.key_bits):
                    return View(reading, current)
            except BaseException:
                reading.close()
                raise
            reading.close()
            self.environment.open_tables(len(current.layout.key_bits))

    def _state_of(self, reading: ReadTransaction) -> State:
        latest, stamp = self._latest, (self.environment.epoch, reading.version)
        if latest is not None and latest[:2] == stamp:
            return latest[2]
        known = latest[2] if latest and latest[0] == stamp[0] else None  # another epoch may be another file
        current = state.load(reading, self._load_scheme, known)
        self._latest = *stamp, current
        return current

    def require_writable(self) -> None:
        if self.readonly:
            raise ReadOnlyError(f"{self.path} was opened with readonly=True.")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep all other writers out."""
        self.require_writable()
        with files.explaining(self.path):
            lock = self.environment.writer_lock()
        with closing(lock):
            lock.take()
            self.environment.catch_up()
            with suppress(OSError):
                files.remove_staging_file(self.path)  # of a compaction that was killed
            yield

    @contextmanager
    def writer(self) -> Iterator[Writer]:
        """Commit at the end of the block, unless it raises. Enter `locked` first."""
        with self.view() as view:
            committed, leftovers = view.state, view.reading.get(META, state.STAGED) is not None
        if leftovers:
            self.environment.open_tables(None)
        writer, owner = Writer(self.environment, committed, leftovers), caller()
        try:
            yield writer
            if caller() != owner:
                raise StateError("A transaction must end in the thread and process that began it.")
            final = writer.commit()
            self._latest = self.environment.epoch, -1, final  # which the next reader need not read again
        except BaseException:
            if os.getpid() == owner[0]:
                writer.abort()
            raise
