"""Copying, resharding, checking and exchanging keep every item, and the order of all."""

import io

import pytest
from codes import clustered_codes

import fpdb

CODES = clustered_codes(2000, 64)
LABELS = [{"row": row} if row % 2 else None for row in range(len(CODES))]


def exported(db):
    file = io.BytesIO()
    assert db.export(file) == len(db)
    return file.getvalue()


@pytest.fixture
def both(twins):
    pair = twins(fpdb.Bits(64, fpdb.SampleHash(16, 4)))
    for db in pair:
        db.add_many(range(len(CODES)), CODES, LABELS)
        db.remove(5)
    return pair


def test_copies_hold_what_one_database_would(both, path):
    embedded, sharded = both
    expected = exported(embedded)
    assert exported(sharded) == expected
    sharded.reshard(f"{path}-3", 3)
    with fpdb.cluster.open(f"{path}-3") as resharded:
        resharded.backup(f"{path}-backup")
        assert resharded.search_many(CODES[:50], k=3) == embedded.search_many(CODES[:50], k=3)
    with fpdb.cluster.open(f"{path}-backup") as backup:
        assert (backup.shards, exported(backup)) == (3, expected)
        assert sharded.merge(backup, on_conflict="keep") == 0
    with fpdb.cluster.restore(f"{path}-1", io.BytesIO(expected), shards=1) as restored:
        assert exported(restored) == expected
    for copy in (sharded.backup, sharded.reshard):
        with pytest.raises(FileExistsError):
            copy(f"{path}-3")

    with pytest.raises(fpdb.Error, match="cut short"):
        fpdb.cluster.restore(f"{path}-cut", io.BytesIO(expected[:-9]), shards=1)
    with pytest.raises(FileNotFoundError):
        fpdb.cluster.open(f"{path}-cut")


def test_merging_and_importing_act_as_on_one_database(both, tmp_path):
    with fpdb.create(tmp_path / "other", fpdb.Bits(64)) as other:
        other.add_many(range(1990, 2010), ~CODES[:20], LABELS[:20])
        for db in both:
            with pytest.raises(FileExistsError, match="nothing was added"):
                db.merge(other, on_conflict="error")
            with pytest.raises(fpdb.Error, match="into itself"):
                db.merge(db)
            assert db.merge(other.path, on_conflict="keep") == 10
        assert exported(both[0]) == exported(both[1])
        assert [db.import_(io.BytesIO(exported(other))) for db in both] == [20, 20]
        assert exported(both[0]) == exported(both[1])


def test_damage_is_found_in_its_shard_and_repaired(both, nodes):
    embedded, sharded = both
    assert sharded.compact() >= 0
    info = sharded.info()
    assert (info["items"], info["removed_items"], info["settings"]) == (1999, 0, embedded.info()["settings"])
    assert sum(shard["items"] for shard in info["shards"]) == 1999
    assert sharded.check() == fpdb.Report(1999, [], [], 0, False)

    sharded.add("doomed", b"\xf1nd me!!")
    sharded.close()
    (file,) = (
        file
        for disk in nodes.disks
        for file in (disk / sharded.path.name).glob("*/data.mdb")
        if b"\xf1nd me!!" in file.read_bytes()
    )
    file.write_bytes(file.read_bytes().replace(b"\xf1nd me!!", b"altered!"))
    with fpdb.cluster.open(sharded.path) as damaged:
        report = damaged.check(repair=True)
        assert report.repaired and report.lost == ["doomed"]
        assert report.problems[0].startswith(file.parent.name.replace("shard-", "Shard "))
        assert damaged.check().ok and list(damaged) == list(embedded)
