"""Damaged files: an error from every read that meets the damage, and a repair that saves the rest."""

import mmap
import os
import shutil

import damage
import lmdb
import numpy as np
import pytest
from samples import SAMPLES, answers, build, codes, contents
from systems import not_on_windows

import fpdb
from fpdb.errors import DamagedError, ReadOnlyError
from fpdb.store import blocks, parts
from fpdb.store.files import META

PAYLOAD, START = 32640, 48  # of a block's share of its part
COUNT, WIDTH = 600, 256
VALUES = codes(COUNT, WIDTH)
NAMES = [f"{'long ' * 30}{row}" for row in range(COUNT)]
METADATA = [{"row": row, "notes": "x" * 150} for row in range(COUNT)]
ITEMS = [(NAMES[row], METADATA[row], VALUES[row].tobytes()) for row in range(1, COUNT)]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    with fpdb.create(tmp_path_factory.mktemp("original"), fpdb.Bits(8 * WIDTH, fpdb.SampleHash(24, 3))) as db:
        db.add_many(NAMES, VALUES, METADATA)
        db.remove(NAMES[0])
        db.backup(path := tmp_path_factory.mktemp("without-free-pages"))
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copytree(original, tmp_path / "db")


def repaired(path):
    """What a repair reports, which must be what a check foretold, and the items that it leaves."""
    before = (path / "data.mdb").read_bytes()
    foretold = fpdb.check(path)
    assert not foretold and not foretold.repaired and (path / "data.mdb").read_bytes() == before
    report = fpdb.check(path, repair=True)
    assert report.repaired and (report.lost, report.items) == (foretold.lost, foretold.items)
    with fpdb.open(path) as db:
        assert db.check() and len(db) == report.items == len(ITEMS) - len(report.lost) - report.unnamed
        return report, contents(db)


def read_everything(path):
    with fpdb.open(path, readonly=True) as db:
        contents(db)
        db.search_many(VALUES[:50], radius=1)
        db.search(bytes(WIDTH))
        db.info()


@pytest.mark.parametrize("part", [parts.PREFIXES, parts.NAME_TABLE, parts.FIRST_TABLE + 2])
def test_what_follows_from_the_items_is_rebuilt(path, part):
    damage.flip(path, damage.place(0, part), 500)
    with pytest.raises(DamagedError, match="check --repair"):
        read_everything(path)
    report, items = repaired(path)
    assert items == ITEMS and [parts.describe(part) in problem for problem in report.problems] == [True]


@pytest.mark.parametrize("label", SAMPLES)
def test_a_wrong_table_with_a_right_checksum_is_found_and_rebuilt_for_every_kind(tmp_path, label):
    with build(tmp_path, SAMPLES[label]) as db:
        before = contents(db), db.info()["tables"]
    damage.flip(tmp_path, damage.place(0, parts.FIRST_TABLE), START + 70, reseal=True)
    with fpdb.open(tmp_path) as db:
        report = db.check(repair=True)
        assert report.problems == ["Segment 0: the stored table 0 and the items disagree."]
        assert (contents(db), db.info()["tables"]) == before and db.check()


@pytest.mark.parametrize("part", parts.COLUMNS)
def test_blocks_that_disagree_on_their_size_are_found_though_each_checksum_is_right(path, part):
    damage.flip(path, damage.place(0, part, 1), 8, reseal=True)
    with pytest.raises(DamagedError):
        read_everything(path)
    assert not fpdb.check(path).ok
    assert fpdb.check(path, repair=True).repaired and fpdb.check(path).ok


@pytest.mark.parametrize("block", [0, 1])
@pytest.mark.parametrize("part", parts.COLUMNS)
def test_a_damaged_block_loses_just_the_items_in_it_and_names_them(path, part, block):
    with fpdb.open(path) as db, db._view() as view:
        rows = view.source.column(0, part)
        offsets = len(view.source.part(0, part)) - len(rows.data) + rows.offsets
    inside = (offsets[1:] > block * PAYLOAD) & (offsets[:-1] < (block + 1) * PAYLOAD)
    doomed = [NAMES[row] for row in np.flatnonzero(inside) if row]
    damage.flip(path, damage.place(0, part, block), -1)
    with pytest.raises(DamagedError):
        read_everything(path)
    with fpdb.open(path) as db, pytest.raises(DamagedError):
        db.backup(path.with_name("backup"))
    report, items = repaired(path)
    assert report.lost == doomed and 100 < len(doomed) < 250
    assert items == [item for item in ITEMS if item[0] not in doomed]


def test_altered_offsets_are_never_trusted(tmp_path):
    with build(tmp_path, SAMPLES["sets"]) as db:
        before = contents(db)
    damage.flip(tmp_path, damage.place(0, parts.METADATA), START + 64 + 4 * 3)
    assert fpdb.check(tmp_path, repair=True).lost == [0, 2, 3, 4]
    with fpdb.open(tmp_path) as db:
        assert contents(db) == before[4:] and answers(db, SAMPLES["sets"])[1]


def test_items_whose_names_are_gone_are_counted(path):
    with damage.entries(path) as stored:
        del stored[damage.place(0, parts.NAMES, 1)]
    report, items = repaired(path)
    assert report.unnamed > 150 and all(item in ITEMS for item in items)


def test_a_sound_database_is_left_alone_and_a_read_only_one_is_not_repaired(path):
    before = os.stat(path / "data.mdb")
    assert fpdb.check(path, repair=True) == fpdb.Report(len(ITEMS), [], [], 0, False)
    assert os.path.samestat(before, os.stat(path / "data.mdb"))
    with fpdb.open(path, readonly=True) as db, pytest.raises(ReadOnlyError):
        db.check(repair=True)


def test_check_reports_any_one_page_zeroed_and_a_repair_invents_nothing(original, tmp_path):
    data, outcomes = (original / "data.mdb").read_bytes(), set()
    page = min(mmap.PAGESIZE, 1 << 15)
    for number in range(len(data) // page):
        if data[number * page :][:8] != number.to_bytes(8, "little"):
            continue  # inside a block
        path = shutil.copytree(original, tmp_path / str(number))
        damage.overwrite(path, number * page, bytes(page))
        if fpdb.check(path):
            read_everything(path)
            continue
        try:
            report = fpdb.check(path, repair=True)
        except DamagedError:
            outcomes.add("beyond repair")
            continue
        with fpdb.open(path) as db:
            assert db.check() and {name: db[name].fingerprint.data for name in db}.items() <= {
                (name, value) for name, _, value in ITEMS
            }
            assert len(db) + len(report.lost) + report.unnamed == len(ITEMS)
            outcomes.add("whole" if len(db) == len(ITEMS) else "in part")
    assert outcomes == {"whole", "in part", "beyond repair"}


@pytest.mark.parametrize("readonly", [False, True])
@pytest.mark.parametrize("size", [0, 10, 100, 4096, 5000, 8192, 100_000, -4096, -1])
def test_a_file_cut_short_is_an_error(path, size, readonly):
    os.truncate(path / "data.mdb", size % os.path.getsize(path / "data.mdb"))
    with pytest.raises(DamagedError):
        fpdb.open(path, readonly=readonly)
    assert not fpdb.check(path)


@pytest.mark.parametrize(
    "engine", [None, 0, pytest.param(1, marks=not_on_windows("LMDB 1.0 fails under Wine"))]
)
def test_a_foreign_file_is_an_error_and_stays_as_it_is(tmp_path, engine):
    if engine is None:
        (tmp_path / "data.mdb").write_bytes(VALUES.tobytes())
    else:
        with lmdb.open(str(tmp_path), lib_version=engine) as env, env.begin(write=True) as txn:
            txn.put(b"meta", b"of another program")
    before = (tmp_path / "data.mdb").read_bytes()
    for call in (fpdb.open, lambda path: fpdb.check(path, repair=True)):
        with pytest.raises(DamagedError):
            call(tmp_path)
    assert not fpdb.check(tmp_path) and (tmp_path / "data.mdb").read_bytes() == before


def test_a_newer_format_asks_for_an_upgrade(path):
    with damage.entries(path) as stored:
        stored[META, b"format"] = b"fpdb\3\0\0\0"
    for call in (fpdb.open, lambda path: fpdb.check(path, repair=True)):
        with pytest.raises(DamagedError, match=r"version 3.*Upgrade"):
            call(path)


@pytest.mark.parametrize("key", [b"format", b"header", b"state", b"dead" + bytes(12)])
def test_an_altered_record_is_an_error(path, key):
    damage.flip(path, (META, key), -2)
    with pytest.raises(DamagedError):
        fpdb.open(path)
    assert not fpdb.check(path)


def test_a_merge_refuses_a_fingerprint_that_its_kind_could_not_have_made(tmp_path):
    build(tmp_path / "bad", SAMPLES["sets"]).close()
    where = damage.place(0, parts.FINGERPRINTS)
    with damage.entries(tmp_path / "bad") as stored:
        stored[where] = blocks.sealed(where[1], stored[where][4:200] + bytes(24) + stored[where][224:])
    with fpdb.create(tmp_path / "db", fpdb.Sets()) as db:
        with pytest.raises(DamagedError):
            db.merge(tmp_path / "bad")
        assert len(db) == 0
    assert fpdb.check(tmp_path / "bad", repair=True).lost == [0]
