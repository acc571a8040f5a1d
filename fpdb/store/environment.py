"""A handle's way to the database at its path. mapping.py and sharing.py have the rules beneath it.

1. A read begins on the data file that the path names at that moment, or on the last one if it names none.
2. A transaction stays with one data file. Its commit is acknowledged only if the path still names that file,
   and if nobody else has committed since it began.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

import lmdb

from fpdb import system
from fpdb._kernels.scopes import Closable, contextmanager
from fpdb.errors import StateError
from fpdb.store import files
from fpdb.store.files import FIRST_TABLE
from fpdb.store.locks import MAX_READERS, WriterLock
from fpdb.store.mapping import Mapping, OutdatedError, require_permission, stamp_of
from fpdb.store.sharing import ReadTransaction, SharedFile

if TYPE_CHECKING:
    from lmdb import Transaction, _Database

T = TypeVar("T")

_ATTEMPTS = 100  # one fails only if the files change during it


class Environment(Closable):
    """It opens nothing until it is used. Threads may share it."""

    def __init__(self, path: str, readonly: bool) -> None:
        self.path, self._readonly = path, readonly
        self._data = os.path.join(path, files.DATA)
        self._shared: SharedFile | None = None

    def close(self) -> None:
        if self._shared is not None:
            self._shared.users.discard(self)
            self._shared.release()

    def identity(self) -> system.Identity:
        """That of the data file at the path."""
        while (identity := system.identity_at(self._data)) is None:
            files.require_database(self.path)
        return identity

    def read(self) -> ReadTransaction:
        if self._shared is not None:
            try:
                if reading := self._shared.read(self.path, stamp_of(self._data)):
                    return reading
            except (lmdb.Error, OSError):
                pass  # `_attempt` meets it again, and knows what to do
        return self._attempt(self._read)

    def _read(self, shared: SharedFile, _: Mapping) -> ReadTransaction:
        if reading := shared.read(self.path, stamp_of(self._data)):
            return reading
        raise OutdatedError

    def require_writable(self) -> None:
        self._attempt(lambda *_: None, write=True)

    def open_tables(self) -> None:
        """Have handles of all tables that exist."""
        self._attempt(self._open_tables)

    def _open_tables(self, shared: SharedFile, mapping: Mapping) -> None:
        with shared.turn:
            if shared.mapping is not mapping:
                raise OutdatedError
            if mapping.refusal:
                with shared.mutex:
                    mapping.open_handles(self.path, None)
            else:
                with mapping.writing(self.path) as txn, shared.mutex:
                    mapping.open_handles(self.path, txn)

    def _attempt(self, action: Callable[[SharedFile, Mapping], T], write: bool = False) -> T:
        """Act on a mapping of the file at the path. Whatever is wrong with one, the cure is a new one."""
        spent: Mapping | None = None
        at_least = 0
        with files.explaining(self.path):
            for _ in range(_ATTEMPTS):
                shared, mapping = self.follow(), None
                try:
                    mapping = self._mapping_of(shared, spent, at_least, write)
                    return action(shared, mapping)
                except OutdatedError:
                    system.pause()
                except (lmdb.MapFullError, lmdb.MapResizedError):
                    spent = mapping or shared.mapping
                    at_least = spent.size if spent else 0
                except lmdb.PanicError:  # a commit has failed at its last write
                    spent = mapping or shared.mapping
                except lmdb.ReadersFullError:
                    if not shared.free_dead_slots():
                        raise StateError(f"{self.path} already has {MAX_READERS:,} snapshots open.") from None
        raise files.moved(self.path)

    def follow(self) -> SharedFile:
        """Become a user of the data file at the path, in place of the last one."""
        identity = self.identity()
        with system.registry_lock:
            old, self._shared = self._shared, SharedFile.of(identity)
            new = self._shared
            new.users.add(self)
            if old is not None and old is not new:
                old.users.discard(self)
        if old is not None:
            old.release()
        return new

    def _mapping_of(self, shared: SharedFile, spent: Mapping | None, at_least: int, write: bool) -> Mapping:
        def usable() -> Mapping | None:
            with shared.mutex:
                mapping = shared.mapping
                if mapping is None or mapping is spent or (write and mapping.refusal):
                    return None
                return mapping if shared.can_go_on(mapping, self.path) else None

        if mapping := usable():
            return mapping
        if write:
            require_permission(self.path)
        with shared.turn:
            if self not in shared.users:  # another thread has followed the path further
                raise OutdatedError
            purpose = "given more address space" if at_least else "opened anew"
            mapping = usable() or shared.remap(self.path, purpose, at_least, patient=not self._readonly)
        if write and mapping.refusal:
            raise type(mapping.refusal)(*mapping.refusal.args)
        return mapping


class Writing:
    """A write transaction of LMDB."""

    def __init__(self, txn: "Transaction[bytes]", handles: "list[_Database]") -> None:
        self._txn, self._handles = txn, handles
        self.databases = len(handles)

    def put(self, database: int, key: bytes, value: bytes) -> None:
        self._txn.put(key, value, db=self._handles[database])

    def delete_range(self, database: int, start: bytes, stop: bytes) -> None:
        cursor = self._txn.cursor(self._handles[database])
        while cursor.set_range(start) and cursor.key() < stop:
            cursor.delete()


class LockedEnvironment(Environment):
    """The data file that was at the path when `lock` shut all other writers out. It follows no other."""

    def __init__(self, path: str) -> None:
        super().__init__(path, readonly=False)
        self._lock = WriterLock(path)
        self._identity: system.Identity | None = None
        self._commits: tuple[int, ...] = ()  # what the last commit is, or may be after an interruption
        self._origin: bytes | None = None

    def lock(self) -> None:
        with files.explaining(self.path):
            files.require_database(self.path)
            self._lock.take()
            self._identity = super().identity()

    def close(self) -> None:
        with files.explaining(self.path):
            super().close()
            self._lock.close()

    def identity(self) -> system.Identity:
        identity = system.identity_at(self._data)
        if identity is None or identity != self._identity or not self._lock.is_in_place():
            raise files.moved(self.path)
        return identity

    def read(self) -> ReadTransaction:
        reading = super().read()
        if self._origin and reading.origin != self._origin:
            reading.close()
            raise files.moved(self.path)
        return reading

    def prepare(self) -> None:
        """Finish what a writer that was killed has left: a commit to announce, a rename or a staging file."""

        def catch_up(_: SharedFile, mapping: Mapping, __: "Transaction[bytes]") -> None:
            if not mapping.entries_synced:
                files.sync_entries(self.path)
                mapping.entries_synced = True

        self._transact(catch_up)
        with suppress(OSError):
            files.remove_staging_file(self.path)

    def write(self, changes: Callable[[Writing], None]) -> None:
        """Make the changes durable, all or none."""

        def commit(_: SharedFile, mapping: Mapping, txn: "Transaction[bytes]") -> None:
            mapping.free_dead_slots()  # a killed reader's slot would keep its pages from being reused
            changes(Writing(txn, mapping.handles))
            txn.put(*files.new_origin(), overwrite=False, db=mapping.handles[files.META])
            txn.commit()

        self._transact(commit)

    def create_tables(self, count: int) -> None:
        def create(shared: SharedFile, mapping: Mapping, txn: "Transaction[bytes]") -> None:
            with shared.mutex:
                mapping.open_handles(self.path, txn, FIRST_TABLE + count)

        self._transact(create)

    def _transact(self, action: Callable[[SharedFile, Mapping, "Transaction[bytes]"], None]) -> None:
        def attempt(shared: SharedFile, mapping: Mapping) -> None:
            with shared.turn:
                if shared.mapping is not mapping:
                    raise OutdatedError
                with mapping.writing(self.path) as txn:
                    last, self._origin = mapping.last_commit(), self._origin or mapping.origin
                    if mapping.origin != self._origin or (self._commits and last not in self._commits):
                        raise files.moved(self.path)
                    self._commits = last, last + 1
                    action(shared, mapping, txn)
                    self._commits = (mapping.last_commit(),)
                if not mapping.is_in_place(self.path):
                    raise files.moved(self.path)

        self._attempt(attempt, write=True)

    @contextmanager
    def replacing(self, purpose: str) -> Iterator[str]:
        """The file that the block writes under this name becomes the data file."""
        with files.explaining(self.path):
            shared = self.follow()
            with shared.unmapped(self.path, purpose), files.unshared(self.path, shared.identity, purpose):
                pass  # rather refuse now than after the work
            with files.staging_name(self.path) as name:
                yield name
                system.copy_ownership(os.stat(self._data), name)
                system.sync(name)  # the slow part, before readers are held back
                shared = self.follow()
                with shared.unmapped(self.path, purpose):
                    files.replace_data(self.path, shared.identity, purpose, name)
