"""Backups, compaction, merges and exports."""

import io
import os
import subprocess
import sys
import zlib

import msgpack
import pytest
from samples import SAMPLES, answers, build, codes, contents
from systems import CAN_LINK, WINDOWS

import fpdb
from fpdb.errors import DamagedError, ExistsError, ReadOnlyError, StateError
from fpdb.store import sharing, writer


@pytest.fixture
def db(tmp_path):
    with build(tmp_path / "db", SAMPLES["bits"]) as db:
        yield db


def exported(db):
    file = io.BytesIO()
    db.export(file)
    return file.getvalue()


def essence(db):
    return db.kind, db.kind._header(), contents(db), db.info()["tables"]


def written(header, items):
    """An export as the manual describes it."""
    data = b"".join(map(msgpack.packb, [header | {"items": len(items)}, *items])) + b"\xc4\x04"
    return io.BytesIO(data + zlib.crc32(data).to_bytes(4, "little"))


@pytest.mark.parametrize("label", SAMPLES)
def test_every_kind_comes_through_every_verb_unchanged(tmp_path, label):
    sample = SAMPLES[label]
    with build(tmp_path / "db", sample) as db:
        before, expected = essence(db), answers(db, sample)
        assert expected[0][0].name == 0
        db.backup(tmp_path / "backup")
        assert db.export(tmp_path / "export") == 6
        fpdb.restore(tmp_path / "restored", tmp_path / "export").close()
        with fpdb.create(tmp_path / "merged", sample.kind()) as merged:
            assert merged.merge(db) == 6 and answers(merged, sample) == expected
        with fpdb.create(tmp_path / "imported", sample.kind()) as imported:
            assert imported.import_(tmp_path / "export") == 6
        assert db.check()
        db.compact()
    for name in ("db", "backup", "restored", "merged", "imported"):
        with fpdb.open(tmp_path / name) as db:
            assert essence(db) == before
            assert db.check().problems == []


def test_an_empty_database_comes_through_too(tmp_path):
    with fpdb.create(tmp_path / "db", fpdb.Bits(64)) as db:
        db.compact()
        db.backup(tmp_path / "backup")
        assert db.merge(tmp_path / "backup") == 0 and db.check()
        with fpdb.restore(tmp_path / "new", io.BytesIO(exported(db))) as new:
            assert len(new) == 0 and new.info()["tables"][0] == {"keys": 0, "postings": 0, "fullest": 0}


@pytest.mark.parametrize("operation", ["check", "compact", "backup", "export", "merge", "import_"])
def test_progress_rises_to_the_total(db, tmp_path, operation):
    db.backup(tmp_path / "other")
    inputs = {
        "check": [],
        "compact": [],
        "merge": [tmp_path / "other"],
        "import_": [io.BytesIO(exported(db))],
    }
    calls = []
    getattr(db, operation)(
        *inputs.get(operation, [tmp_path / "new"]), progress=lambda *call: calls.append(call)
    )
    assert calls == sorted(calls) and calls[0] == (0, 6) and calls[-1] == (6, 6)


def test_after_ten_rounds_of_replacing_compaction_is_within_a_tenth_of_a_fresh_build(tmp_path):
    with fpdb.create(tmp_path / "db", fpdb.Bits(64)) as db, fpdb.create(tmp_path / "new", db.kind) as new:
        for seed in range(10):
            values = codes(12_000, seed=seed)
            for start in range(0, 12_000, 4000):
                db.add_many(range(start, start + 4000), values[start : start + 4000])
        new.add_many(range(12_000), values)
        before = db.info()["file_bytes"]
        saved, info = db.compact(), db.info()
        assert before - saved == info["file_bytes"] <= 1.1 * new.info()["file_bytes"]
        assert (info["segments"], info["dead_bytes"]) == (1, 0) and exported(db) == exported(new)


def test_other_handles_of_this_process_go_on_after_compaction(db):
    (db.path / "data.mdb").chmod(0o600)
    with fpdb.open(db.path, readonly=True) as other:
        before = contents(other)
        db.compact()
        assert contents(other) == before
        db.add("new", bytes(8))
        assert other.search(bytes(8))[0].name == "new"
        with pytest.raises(ReadOnlyError):
            other.compact()
    assert (db.path / "data.mdb").stat().st_mode & 0o777 == 0o600 or WINDOWS


def test_compaction_refuses_while_others_read(db, monkeypatch):
    monkeypatch.setattr(sharing, "_DRAIN_SECONDS", 0)
    with db.snapshot() as snapshot:
        with pytest.raises(StateError, match="snapshot"):
            db.compact()
        assert len(contents(snapshot)) == 6
    script = "import fpdb, sys; db = fpdb.open(sys.argv[1]); print(flush=True); input(); db.remove(0)"
    command = [sys.executable, "-c", script, db.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        with pytest.raises(StateError, match="another process"):
            db.compact()
        child.communicate(b"\n")
    db.compact()
    assert len(db) == 5 and sorted(os.listdir(db.path)) == ["data.mdb", "lock.mdb"]


def test_a_backup_beside_a_large_transaction_has_only_what_was_committed(db, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_BUFFER_BYTES", 1 << 16)
    before = contents(db)
    with db.transaction() as txn:
        txn.add_many(range(30_000), codes(30_000))
        assert len(txn) == 30_002
        db.backup(tmp_path / "backup")
        assert db.check()
    with fpdb.open(tmp_path / "backup") as backup:
        assert contents(backup) == before and backup.check()
        assert backup.info()["file_bytes"] < db.info()["file_bytes"] / 2


@pytest.mark.parametrize("operation", ["backup", "export"])
def test_nothing_is_overwritten_and_no_half_copy_stays(db, tmp_path, operation):
    def interrupt(done, total):
        assert not (tmp_path / "copy").exists()
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        getattr(db, operation)(tmp_path / "copy", progress=interrupt)
    assert os.listdir(tmp_path) == ["db"]
    with pytest.raises(ExistsError):
        getattr(db, operation)(db.path)
    with pytest.raises(ExistsError):
        getattr(db, operation)(tmp_path / "late", progress=lambda *_: (tmp_path / "late").write_text("mine"))
    assert (tmp_path / "late").read_text() == "mine"


@pytest.mark.parametrize("operation", ["merge", "import_"])
def test_equal_names_follow_the_rule_and_other_settings_are_rekeyed(db, tmp_path, operation):
    before = contents(db)
    with fpdb.create(tmp_path / "other", fpdb.Bits(64, fpdb.SampleHash(9, 2))) as other:
        other.add_many(["new", 2], [bytes(8), b"\xff" * 8], [{}, {"theirs": True}])
        other.export(tmp_path / "export")
    take, source = getattr(db, operation), tmp_path / ("other" if operation == "merge" else "export")
    with pytest.raises(ExistsError, match="named 2"):
        take(source, on_conflict="error")
    with pytest.raises(fpdb.Error, match="on_conflict"):
        take(source, on_conflict="skip")
    assert contents(db) == before
    assert take(source, on_conflict="keep") == 1
    assert contents(db) == [*before, ("new", {}, bytes(8))]
    assert take(source) == 2
    assert db.search(b"\xff" * 8, radius=0)[0].metadata == {"theirs": True}
    assert db.kind == fpdb.Bits(64) and db.check()


def test_other_fingerprints_and_the_database_itself_are_refused(db, tmp_path):
    if CAN_LINK:
        (tmp_path / "link").symlink_to(db.path)
    for itself in (db, tmp_path / "link" if CAN_LINK else str(db.path).upper()):
        with pytest.raises(fpdb.Error, match="itself"):
            db.merge(itself)
    for number, kind in enumerate([fpdb.Bits(63), fpdb.Audio()]):
        with fpdb.create(tmp_path / str(number), kind) as other:
            with pytest.raises(fpdb.Error, match="differ"):
                db.merge(other)
            with pytest.raises(fpdb.Error, match="differ"):
                other.import_(io.BytesIO(exported(db)))


def test_an_export_is_plain_msgpack_both_ways(tmp_path):
    with fpdb.create(tmp_path / "db", fpdb.Bits(16)) as db:
        db.add_many(["a", 7], ["0102", "fffe"], [{"year": 1999}, None])
        header, *items, _ = msgpack.Unpacker(io.BytesIO(exported(db)))
        assert items == [["a", {"year": 1999}, b"\1\2"], [7, {}, b"\xff\xfe"]]
        assert written(header, items).getvalue() == exported(db)
        for bad in (["b", {}, b"\1"], [1.5, {}, b"12"], ["b", [], b"12"], ["b", {}, "12"], ["b", {}], 3):
            with pytest.raises(DamagedError, match="an item"):
                db.import_(written(header, [["good", {}, b"12"], bad]))
        with pytest.raises(DamagedError, match="Upgrade"):
            db.import_(written(header | {"version": 3}, []))
        assert list(db) == ["a", 7]


def test_an_export_that_is_cut_or_altered_anywhere_adds_nothing(db, tmp_path):
    db.remove(0)
    data = exported(db)
    cut = [data[:size] for size in range(len(data))]
    altered = [data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :] for at in range(len(data))]
    with fpdb.create(tmp_path / "new", db.kind) as new:
        for bad in (*cut, *altered, data + b"\0", b"\xdd\x7f\xff\xff\xff" * 500):
            with pytest.raises(fpdb.Error):
                new.import_(io.BytesIO(bad))
        assert len(new) == 0
    with pytest.raises(DamagedError):
        fpdb.restore(tmp_path / "restored", io.BytesIO(data[:-1]))
    assert sorted(os.listdir(tmp_path)) == ["db", "new"]


def test_what_is_no_binary_file_is_refused(db, tmp_path):
    for bad in (io.StringIO("text"), 3, tmp_path):
        for operation in (db.export, db.import_):
            with pytest.raises(fpdb.Error):
                operation(bad)
    with pytest.raises(FileNotFoundError):
        db.import_(tmp_path / "missing")
