"""The pieces of a large write wait in files beside their shard, until it commits them in one transaction.

The files outlast a restart of the actor, and are named for their contents, so staging or committing twice
does no harm. An actor with staged files holds a shared lock on the folder. Whoever gets the exclusive lock
knows that the files of other writes were left by clients that died, and deletes them.
"""

import hashlib
import pickle
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from fpdb import system
from fpdb.errors import StateError
from fpdb.store import files
from fpdb.store.locks import LOCK


class Staged(NamedTuple):
    write: str
    digest: str


class StagingArea:
    def __init__(self, shard_path: str, shard: int) -> None:
        self._folder, self._shard = Path(shard_path).parent, shard
        self._locks: dict[str, system.Descriptor] = {}

    def put(self, write: str, value: Any) -> Staged:
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        staged = Staged(write, hashlib.sha256(data).hexdigest())
        with files.explaining(str(self._folder)):
            self._hold(write)
            unfinished = self._file(write, uuid.uuid4().hex)
            unfinished.write_bytes(data)
            unfinished.replace(self._file(*staged))
        return staged

    def get(self, staged: Staged) -> Any:
        """Nothing is synced, so a power cut may have spoiled the file. Only what `put` wrote is unpickled."""
        with files.explaining(str(self._folder)), suppress(FileNotFoundError):
            self._hold(staged.write)
            data = self._file(*staged).read_bytes()
            if hashlib.sha256(data).hexdigest() == staged.digest:
                return pickle.loads(data)
        raise StateError(f"Shard {self._shard} has lost the items that were sent to it. Repeat the write.")

    def discard(self, write: str) -> None:
        for file in self._folder.glob(self._file(write, "*").name):
            with suppress(OSError):  # a later write will sweep it away
                file.unlink()
        if (lock := self._locks.pop(write, None)) is not None:
            lock.close()

    def _file(self, write: str, digest: str) -> Path:
        return self._folder / f"staged-{write}-{self._shard}-{digest}"

    def _hold(self, write: str) -> None:
        if write in self._locks:
            return
        lock = self._locks[write] = system.folder_to_lock(str(self._folder), LOCK)
        with suppress(OSError):
            for file in self._folder.glob("staged-*") if lock.lock() else ():
                if not file.name.startswith(f"staged-{write}-"):
                    file.unlink()
        lock.lock(shared=True, wait=True)
