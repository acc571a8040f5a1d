"""Ways to damage a closed database."""

import os
from contextlib import contextmanager

import lmdb
from systems import WINDOWS

from fpdb.store import blocks, files
from fpdb.store.source import place_of


@contextmanager
def _opened(path):
    with lmdb.open(os.fspath(path), map_size=1 << 28, max_dbs=4100, sync=False) as env:
        yield env
        used = (env.info()["last_pgno"] + 1) * env.stat()["psize"]
    if WINDOWS:  # where LMDB leaves the file as long as its map
        os.truncate(os.path.join(path, files.DATA), used)


@contextmanager
def entries(path):
    """All of LMDB's entries by (number of the named database, key). Changes are written back."""
    with _opened(path) as env, env.begin(write=True) as txn:
        handles = [env.open_db(files.database_name(n), txn=txn) for n in range(env.stat()["entries"])]
        before = {(n, key): value for n, handle in enumerate(handles) for key, value in txn.cursor(handle)}
        after = dict(before)
        yield after
        for database, key in before.keys() - after.keys():
            txn.delete(key, db=handles[database])
        for (database, key), value in after.items() - before.items():
            txn.put(key, value, db=handles[database])


def place(segment, part, block=0):
    database, stored_as = place_of(part)
    return database, blocks.block_key(segment, stored_as, block)


def flip(path, where, offset, reseal=False):
    """Flip a bit of a value, and with `reseal` give it the checksum that hides this."""
    with entries(path) as stored:
        value = bytearray(stored[where])
        value[offset] ^= 1
        stored[where] = blocks.sealed(where[1], value[4:]) if reseal else bytes(value)


def overwrite(path, offset, data):
    with open(path / "data.mdb", "r+b") as file:
        file.seek(offset)
        file.write(data)
