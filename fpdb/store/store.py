"""An open database, as far as storage goes."""

import os
from collections.abc import Iterator

from fpdb import system
from fpdb._kernels.scopes import Closable, caller, contextmanager
from fpdb.errors import DamagedError, ReadOnlyError, StateError
from fpdb.store import files, state
from fpdb.store.environment import Environment, LockedEnvironment
from fpdb.store.files import FIRST_TABLE, META
from fpdb.store.mapping import require_permission
from fpdb.store.scheme import Scheme
from fpdb.store.sharing import ReadTransaction
from fpdb.store.staging import staging_file
from fpdb.store.state import SchemeLoader, State
from fpdb.store.view import View
from fpdb.store.writer import Writer


class Store(Closable):
    def __init__(self, path: str, load_scheme: SchemeLoader, readonly: bool) -> None:
        self.path, self.readonly = path, readonly
        self._load_scheme = load_scheme
        self._latest: tuple[int, int, State] | None = None  # with its epoch and version
        self.environment = Environment(path, readonly)

    @staticmethod
    def create(path: str, scheme: Scheme) -> bool:
        """Write an empty database. False if there is one already."""

        def write(name: str) -> None:
            with staging_file(name, scheme):
                pass

        with files.explaining(path):
            return files.create(path, write)

    def open(self) -> Scheme:
        """Raise now what the first read or write would. Close the store in either case."""
        if not self.readonly:
            with files.explaining(self.path):
                require_permission(self.path)
            self.environment.require_writable()
        with self.view() as view:
            return view.state.scheme

    def close(self) -> None:
        self._latest = None
        with files.explaining(self.path):
            self.environment.close()

    def identity(self) -> system.Identity:
        with files.explaining(self.path):
            return self.environment.identity()

    def view(self, environment: Environment | None = None) -> View:
        """The latest committed state. Close the view soon: no page that it can see is reused until then."""
        environment, lacking = environment or self.environment, None
        while True:
            reading = environment.read()
            try:
                current = self._state_of(reading)
                if reading.databases >= FIRST_TABLE + len(current.layout.key_bits):
                    return View(reading, current)
                reading.close()
            except BaseException:
                reading.close()
                raise
            if lacking == (reading.epoch, reading.databases):
                raise DamagedError(
                    f"{self.path} is damaged: table {reading.databases - FIRST_TABLE} is gone."
                )
            lacking = reading.epoch, reading.databases
            environment.open_tables()

    def _state_of(self, reading: ReadTransaction) -> State:
        latest, stamp = self._latest, (reading.epoch, reading.version)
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
    def locked(self) -> Iterator[LockedEnvironment]:
        """Keep all other writers out."""
        self.require_writable()
        with LockedEnvironment(self.path) as locked:
            locked.lock()
            with files.explaining(self.path):
                self.environment.follow()  # so that the mapping outlasts the transaction
            locked.prepare()
            yield locked

    @contextmanager
    def writer(self) -> Iterator[Writer]:
        """Wait for other writers, and commit at the end of the block unless it raises."""
        with self.locked() as locked:
            with self.view(locked) as view:
                leftovers = view.reading.get(META, state.STAGED) is not None
            if leftovers:
                locked.open_tables()
            writer, owner = Writer(locked, view.state, leftovers), caller()
            try:
                yield writer
                if caller() != owner:
                    raise StateError("A transaction must end in the thread and process that began it.")
                final = writer.commit()
                self._latest = view.reading.epoch, -1, final  # which the next reader need not read again
            except BaseException:
                if os.getpid() == owner[0]:
                    writer.abort()
                raise
