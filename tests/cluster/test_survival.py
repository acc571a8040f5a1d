"""Actors, nodes and the whole cluster die, and nothing that was acknowledged is lost."""

import os
import shutil
import signal
import threading

import pytest
from codes import random_codes

import fpdb

CODES = random_codes(6000, 64)


def process_of(db, shard):
    return db._actors.ask(lambda _: os.getpid(), {shard: ()})[shard]


def assert_holds(db, count):
    assert list(db) == list(range(count))
    assert [found[0].name for found in db.search_many(CODES[:count], max_distance=0)] == list(range(count))


def test_a_load_survives_its_actors_being_killed(twins):
    _, db = twins(fpdb.Bits(64))
    snapshot = db.snapshot()
    for start in range(0, len(CODES), 500):
        victim = process_of(db, start // 500 % 2) if start in (1000, 3500) else None
        killer = threading.Timer(0.002, os.kill, [victim, signal.SIGKILL])
        if victim:
            killer.start()
        db.add_many(range(start, start + 500), CODES[start : start + 500])
        if victim:
            killer.join()
    assert_holds(db, len(CODES))
    with pytest.raises(fpdb.Error, match="has restarted"):
        list(snapshot)


def test_a_commit_whose_reply_is_lost_is_repeated_without_harm(twins, tmp_path, monkeypatch):
    from fpdb.cluster.shard import Shard

    def commit_and_die(shard, changes, marker=tmp_path / "died"):
        Shard.apply(shard, changes)
        if not marker.exists():
            marker.touch()
            os._exit(1)

    _, db = twins(fpdb.Bits(64), shards=1)
    db.add_many(range(11), CODES[:11])
    ask = db._actors.ask
    monkeypatch.setattr(
        db._actors,
        "ask",
        lambda operation, *rest: ask(commit_and_die if operation is Shard.apply else operation, *rest),
    )
    db.remove(10)
    assert (tmp_path / "died").exists()
    assert_holds(db, 10)


def test_a_shard_that_is_gone_is_named_and_never_made_anew(twins, nodes, tmp_path):
    _, db = twins(fpdb.Bits(64))
    db.add_many(range(100), CODES[:100])
    (folder,) = (folder for disk in nodes.disks if (folder := disk / db.path.name / "shard-1").exists())
    with fpdb.open(folder, readonly=True) as shard:
        lost = set(shard)
    folder.rename(tmp_path / "away")

    for use in (
        lambda: db.search(CODES[0]),
        lambda: db.add(min(lost), CODES[0]),
        lambda: db.get(min(lost)),
        lambda: fpdb.cluster.open(db.path),
        lambda: fpdb.cluster.create(db.path, fpdb.Bits(64), exist_ok=True),
    ):
        with pytest.raises(
            fpdb.cluster.MissingShardError, match=r"Shard 1 \(.*shard-1\) is missing"
        ) as caught:
            use()
        assert caught.value.shards == (1,)
    assert not folder.exists()

    with pytest.warns(fpdb.cluster.PartialAnswerWarning, match="Shard 1"):
        found = db.search_many(CODES[:100], max_distance=0, partial=True)
    assert {row for row in range(100) if not found[row]} == lost
    with fpdb.cluster.open(db.path, readonly=True, partial=True) as rest:
        with pytest.warns(fpdb.cluster.PartialAnswerWarning):
            assert set(rest) == set(range(100)) - lost
        with pytest.raises(PermissionError):
            rest.remove(0)

    # It may come back on another node, but not on two.
    (elsewhere,) = (disk / db.path.name / "shard-1" for disk in nodes.disks if disk not in folder.parents)
    for place in (folder, elsewhere):
        shutil.copytree(tmp_path / "away", place)
    with pytest.raises(fpdb.Error, match="There are copies"):
        len(db)
    shutil.rmtree(folder)
    assert_holds(db, 100)


def test_shards_return_to_their_disks_after_a_node_and_then_the_cluster_restarts(nodes, path):
    from fpdb.cluster import session

    with fpdb.cluster.create(path, fpdb.Bits(64), address=nodes.address) as db:
        assert db.shards == 2
        db.add_many(range(1000), CODES[:1000])
        (folder,) = (nodes.disks[1] / path.name).glob("shard-*")
        nodes.kill_node(1)
        with pytest.raises(fpdb.cluster.MissingShardError, match=folder.name):
            len(db)
        nodes.start_node(1)
        db.add_many(range(1000, 2000), CODES[1000:2000])
    nodes.connection.close()
    nodes.kill()
    nodes.disks.reverse()
    nodes.start()
    nodes.connection.enter_context(session.joined(nodes.address))
    with fpdb.cluster.open(path, nodes.address) as db:
        assert_holds(db, 2000)
