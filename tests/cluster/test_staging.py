"""A large write passes through the client in pieces, and still commits whole on each shard or not at all."""

import io
import os
import signal

import pytest
from codes import random_codes

import fpdb
from fpdb.errors import StateError, StorageError

ray = pytest.importorskip("ray")

from fpdb.cluster import changes, session  # noqa: E402
from fpdb.cluster.errors import UnreachableError  # noqa: E402
from fpdb.cluster.staging import StagingArea  # noqa: E402

CODES = random_codes(3000, 64)


def test_pieces_wait_on_the_shards_disks_until_all_have_come(twins, nodes, tmp_path, monkeypatch):
    monkeypatch.setattr(changes, "PIECE_BYTES", 2000)
    monkeypatch.setattr("fpdb.maintenance.exchange._BATCH_ROWS", 300)
    monkeypatch.setattr(ray, "put", None)
    embedded, sharded = twins(fpdb.Bits(64))
    embedded.add_many(range(len(CODES)), CODES)
    embedded.export(export := io.BytesIO())

    def staged():
        return [file for disk in nodes.disks for file in (disk / sharded.path.name).glob("staged-*")]

    with pytest.raises(fpdb.Error, match="cut short"):
        sharded.import_(io.BytesIO(export.getvalue()[:-9]))
    assert (len(sharded), staged()) == (0, [])

    def midway(done, total):
        if done == total // 2:
            assert (len(sharded), len(staged())) == (0, 10)
            os.kill(sharded._actors.ask(lambda _: os.getpid(), {0: ()})[0], signal.SIGKILL)

    assert sharded.import_(io.BytesIO(export.getvalue()), progress=midway) == len(CODES)
    assert (list(sharded.items()), staged()) == (list(embedded.items()), [])

    # Held and staged changes keep their order, and a call that fails after staging leaves nothing.
    for block in (embedded.transaction, sharded.batch):
        with block() as batch:
            batch.remove(0)
            batch.set_metadata(1, {"replaced": False})
            batch.add_many(range(500), ~CODES[:500])
            with pytest.raises(ValueError):
                batch.add_many(range(6001), [*CODES, *CODES, "not hex"], threads=1)
            for name in range(400, 520):
                batch.set_metadata(name, {"number": name})
            batch.remove_many(range(450, 1500))
    assert list(sharded.items()) == list(embedded.items())
    assert sharded[0] == embedded[0] and staged() == []


def test_only_what_a_dead_client_staged_is_swept_away(tmp_path):
    living, dead, other = (StagingArea(str(tmp_path / "shard-0"), 0) for _ in range(3))
    kept, orphan = living.put("a", "kept"), dead.put("b", "orphan")
    dead._locks["b"].close()
    other.put("c", "new")
    assert living.get(kept) == "kept"
    living.discard("a")
    other.discard("c")
    piece = other.put("d", "newer")
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes().replace(b"newer", b"older"))
    for lost in (orphan, piece):
        with pytest.raises(StateError, match="Repeat the write"):
            other.get(lost)
        other.discard(lost.write)


@pytest.mark.parametrize("on_a_node", [False, True])
@pytest.mark.parametrize(
    ("failure", "error", "message"),
    [
        (ray.exceptions.ObjectStoreFullError("full"), StorageError, "object store is full"),
        (ray.exceptions.OutOfDiskError("full"), StorageError, "has no room"),
        (ray.exceptions.OutOfMemoryError("killed"), UnreachableError, "out of memory"),
        (ray.exceptions.ObjectLostError("ab", None, ""), UnreachableError, "Ray failed"),
        (ray.exceptions.RaySystemError("Can't get attribute '_claim'"), fpdb.Error, "Install the same fpdb"),
    ],
)
def test_failures_of_ray_are_named_for_what_they_are(monkeypatch, on_a_node, failure, error, message):
    def fail():
        raise ray.exceptions.RayTaskError("apply", "", failure) if on_a_node else failure

    monkeypatch.setattr(ray, "is_initialized", lambda: True)
    with pytest.raises(error, match=message):
        session.send(fail)
