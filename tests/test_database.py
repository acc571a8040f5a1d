import enum
import os
import pickle

import lmdb
import numpy as np
import pytest
from codes import random_codes
from systems import file_name

import fpdb

A, B, C = (bytes([byte] * 8) for byte in (0, 0x0F, 0xFF))


@pytest.fixture
def db(tmp_path):
    with fpdb.create(tmp_path / "db", fpdb.Bits(64)) as db:
        yield db


@pytest.mark.parametrize(
    "name",
    ["", "7", 7, -(2**63), 2**64, -(2**200), "曲 ♫", "bad\udcff\n%:", "\udcc3\udca9", "\0", "long" * 1000],
)
def test_name_comes_back_as_given(db, name):
    db.add(name, A)
    assert [(each, type(each)) for each in db] == [(name, type(name))]
    assert db.search(A)[0].name == db[name].name == name


def test_numpy_and_subclassed_names_equal_plain_ones(db):
    db.add_many([np.int32(1), np.str_("a"), enum.IntEnum("Count", {"TWO": 2}).TWO], [A, B, C])
    assert list(db) == [1, "a", 2] and np.uint8(2) in db and 1.5 not in db


@pytest.mark.parametrize("name", [None, 1.0, True, b"a", ("a",), "x" * 70_000])
def test_bad_name_is_refused(db, name):
    with pytest.raises(fpdb.Error, match="A name"):
        db.add(name, A)


def test_metadata_comes_back_as_a_copy(db):
    db.add(
        "a", A, {"text": "é\udcff", 1: b"\0", "nested": {"list": (1, 2.5, None)}, "numpy": np.float32(0.5)}
    )
    db["a"].metadata.clear()
    assert db.search(A)[0].metadata == {
        "text": "é\udcff",
        1: b"\0",
        "nested": {"list": [1, 2.5, None]},
        "numpy": 0.5,
    }


def exploding():
    value = []
    for _ in range(60):
        value = [value, value]
    return {"value": value}


def cyclic():
    metadata = {}
    metadata["self"] = metadata
    return metadata


@pytest.mark.parametrize(
    "make", [lambda: [1], lambda: {"a": {1}}, lambda: {(1, 2): 3}, lambda: {"a": 2**64}, cyclic, exploding]
)
def test_metadata_that_would_not_come_back_is_refused(db, make):
    with pytest.raises(fpdb.Error, match=r"[Mm]etadata"):
        db.add("a", A, make())
    assert len(db) == 0


def test_missing_item(db):
    assert db.get("a") is None and db.search(A) == [] and db.search_many([]) == []
    for operation in (db.__getitem__, db.remove):
        with pytest.raises(KeyError, match="No item is named 'a'") as raised:
            operation("a")
        assert isinstance(raised.value, fpdb.Error)


@pytest.mark.parametrize(
    "arguments",
    [(["a"], [A, B]), (iter("ab"), iter([A])), ("ab", [A, B]), (["a"], A), (["a"], [A], {"x": 1})],
)
def test_add_many_refuses_inputs_that_do_not_line_up(db, arguments):
    with pytest.raises(fpdb.Error):
        db.add_many(*arguments)
    assert len(db) == 0


def test_array_may_be_reused_once_it_is_added(db):
    buffer = np.zeros((1, 8), np.uint8)
    with db.transaction() as txn:
        for number in range(3):
            buffer[:] = number
            txn.add_many([number], buffer)
    assert [db[number].fingerprint.data for number in db] == [bytes([number] * 8) for number in range(3)]


def test_threads_and_generators_give_the_same_answers(db):
    codes = random_codes(9000, 64)
    db.add_many((row for row in range(9000)), iter(codes), threads=3)
    expected = [db.search(code, 2) for code in codes[:300]]
    assert (
        db.search_many(codes[:300], 2, threads=4)
        == db.search_many(iter(codes[:300]), 2, threads=1)
        == expected
    )


def test_fingerprint_and_kind_travel_to_a_worker(db):
    db.add("a", pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(db.kind)).fingerprint(B))))
    assert db.search(db["a"].fingerprint)[0].distance == 0
    with pytest.raises(ValueError, match="format"):
        db.add("b", fpdb.Bits(60).fingerprint(A))


def test_create_refuses_what_is_there(tmp_path, db):
    (tmp_path / "photo.jpg").write_text("precious")
    for path in (db.path, tmp_path, tmp_path / "photo.jpg"):
        with pytest.raises(FileExistsError):
            fpdb.create(path, fpdb.Bits(64))
    assert sorted(os.listdir(tmp_path)) == ["db", "photo.jpg"]


def test_exist_ok_opens_the_same_kind_with_its_own_settings(db):
    db.add("a", A)
    with fpdb.create(db.path, fpdb.Bits(64, fpdb.FingerprintHash(8)), exist_ok=True) as again:
        assert again.kind == fpdb.Bits(64) and "a" in again
    for other in (fpdb.Bits(128), fpdb.Audio()):
        with pytest.raises(ValueError, match="holds Bits"):
            fpdb.create(db.path, other, exist_ok=True)


@pytest.mark.parametrize("readonly", [False, True])
def test_opening_a_wrong_path_leaves_nothing_behind(tmp_path, readonly):
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(FileNotFoundError, match="no database"):
            fpdb.open(path, readonly=readonly)
    assert os.listdir(tmp_path) == []


def test_path_in_any_encoding_and_relative_to_a_folder_since_left(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with fpdb.create(path := "new/" + file_name("曲\udcff"), fpdb.Bits(64)) as db:
        monkeypatch.chdir("/")
        db.add("a", A)
        assert db.path == tmp_path / path and len(db) == 1


def test_each_table_is_a_named_database_of_the_pinned_engine(tmp_path, monkeypatch):
    monkeypatch.setenv("LMDB_DEFAULT_LIB_VERSION", "1")
    with fpdb.create(tmp_path, fpdb.Bits(8192)) as db:
        db.add_many(range(3000), random_codes(3000, 8192))  # more than LMDB's default map holds
    with lmdb.open(str(tmp_path), readonly=True, max_dbs=300, lib_version=0) as env:
        assert set(env.dbs()) == {b"meta", b"items", *(b"table%d" % table for table in range(256))}


def test_closed_database_refuses_every_call(db):
    snapshot, names = db.snapshot(), iter(db)
    db.close()
    db.close()
    for call in (
        lambda: len(db),
        lambda: db.add("a", A),
        db.snapshot,
        lambda: snapshot.search(A),
        lambda: next(names),
    ):
        with pytest.raises(fpdb.Error, match="closed"):
            call()


def test_items_may_be_removed_while_iterating(db):
    db.add_many(range(2100), random_codes(2100, 64))
    with db.transaction() as txn:
        for name in txn:
            if name % 100 == 0:
                txn.remove(name)
    assert list(db) == [name for name in range(2100) if name % 100]


def test_remove_many_passes_over_missing_names_and_removes_all_or_none(tmp_path):
    with fpdb.create(tmp_path / "many", fpdb.Bits(8)) as db:
        db.add_many([*range(9), "a"], ["0f"] * 10)
        assert (db.remove_many([]), db.remove_many([1, 1, "1", "a", 99])) == (0, 2)
        for faulty in ("abc", [2, 1.5]):
            with pytest.raises(fpdb.InvalidTypeError):
                db.remove_many(faulty)
        assert db.remove_many(name for name in db if name % 2) == 3
        assert list(db) == [0, 2, 4, 6, 8]
