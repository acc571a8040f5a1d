"""Ray may run any call twice. Here every call does, and gives the result of its second run."""

import io
import json

import pytest
from codes import random_codes

import fpdb
from fpdb.errors import ExistsError, StateError

pytest.importorskip("ray")

from fpdb.cluster import changes, folders, session
from fpdb.cluster.actors import Actors

CODES = random_codes(2000, 64)


@pytest.fixture(autouse=True)
def every_call_twice(monkeypatch):
    def twice(function):
        return lambda *arguments: [function(*arguments) for _ in range(2)][1]

    ask, submit = Actors.ask, session.submit
    monkeypatch.setattr(
        Actors, "ask", lambda self, call, *rest, **named: ask(self, twice(call), *rest, **named)
    )
    monkeypatch.setattr(session, "submit", lambda call, *rest, **named: submit(twice(call), *rest, **named))
    monkeypatch.setattr(changes, "PIECE_BYTES", 2000)


def entries(nodes, path):
    return sorted(entry.name for disk in nodes.disks for entry in (disk / path.name).glob("*"))


def test_creating_writing_compacting_backing_up_and_repairing(twins, nodes, path):
    _, db = twins(fpdb.Bits(64))
    db.add_many(range(len(CODES)), CODES, [{"padding": bytes(300)}] * len(CODES))
    assert db.remove_many(range(100, len(CODES))) == len(CODES) - 100
    before = db.info()["file_bytes"]
    assert db.compact() == before - db.info()["file_bytes"] > 0

    db.add("doomed", b"\xf1nd me!!")
    db.backup(copy := path.with_name(f"{path.name}-copy"))
    assert entries(nodes, copy) == entries(nodes, path) == ["shard-0", "shard-1", *["shards.json"] * 2]
    for disk in nodes.disks:
        for file in (disk / copy.name).glob("*/data.mdb"):
            file.write_bytes(file.read_bytes().replace(b"\xf1nd me!!", b"altered!"))
    with fpdb.cluster.open(copy) as damaged:
        shards = [folder for disk in nodes.disks for folder in (disk / copy.name).glob("shard-*")]
        with (
            fpdb.open(shards[0]),
            fpdb.open(shards[1]),
            pytest.raises(StateError, match="may have been dropped: 'doomed'"),
        ):
            damaged.check(repair=True)
        report = damaged.check(repair=True)
        assert (report.repaired, report.lost, report.items) == (True, ["doomed"], 100)
        assert damaged.check().ok and list(damaged) == list(range(100))


def test_a_creation_that_fails_leaves_its_path_vacant_and_spares_another_creator(nodes, path, tmp_path):
    with fpdb.create(tmp_path / "source", fpdb.Bits(64)) as source:
        source.add("a", CODES[0])
        source.export(export := io.BytesIO())
    with pytest.raises(fpdb.Error, match="checksum"):
        fpdb.cluster.restore(path, io.BytesIO(export.getvalue() + b"more"), shards=1)
    assert entries(nodes, path) == []

    vacant, (winner, loser) = (
        folders.survey(str(path)),
        (folders.Manifest.new(2, fpdb.Bits(64)) for _ in "ab"),
    )
    with folders.building(str(path), winner, vacant):
        folders.create_shards(str(path), fpdb.Bits(64), 2, list(vacant))
        with pytest.raises(ExistsError, match="Another process"), folders.building(str(path), loser, vacant):
            pass
    assert entries(nodes, path) == ["shard-0", "shard-1", *["shards.json"] * 2]
    assert json.loads((nodes.disks[0] / path.name / "shards.json").read_text())["id"] == winner.id
