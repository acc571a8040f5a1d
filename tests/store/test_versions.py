"""Format 1 is read as it is, and whatever is written is format 2."""

import io
import lzma
import zlib

import msgpack
import pinned
import pytest

import fpdb


@pytest.fixture
def old(tmp_path):
    folder = tmp_path / "old"
    folder.mkdir()
    (folder / "data.mdb").write_bytes(lzma.decompress((pinned.FIXTURES / "format1/bits.mdb.xz").read_bytes()))
    return folder


def version_of(folder):
    with fpdb.open(folder, readonly=True) as db, db._view() as view:
        return view.state.format_version


def test_reading_and_empty_or_failed_transactions_leave_format_1_untouched(old, tmp_path):
    before = (old / "data.mdb").read_bytes()
    with fpdb.open(old) as db:
        name = next(iter(db))
        assert db.search(db[name].fingerprint) and db.check()
        db.backup(tmp_path / "backup")
        with db.transaction():
            pass
        with pytest.raises(ZeroDivisionError), db.transaction() as txn:
            txn.remove(name)
            raise ZeroDivisionError
    assert (old / "data.mdb").read_bytes() == before
    assert (version_of(old), version_of(tmp_path / "backup")) == (1, 2)


@pytest.mark.parametrize("change", [lambda db: db.remove(next(iter(db))), lambda db: db.compact()])
def test_the_first_change_makes_format_2(old, change):
    with fpdb.open(old) as db:
        change(db)
    assert version_of(old) == 2


def test_exports_are_version_2_and_version_1_is_imported(old, tmp_path):
    with fpdb.open(old) as db:
        db.export(stream := io.BytesIO())
        items = list(db.items())
    assert next(msgpack.Unpacker(io.BytesIO(stream.getvalue())))["version"] == 2
    body = stream.getvalue()[:-4].replace(b"\xa7version\x02", b"\xa7version\x01", 1)
    with fpdb.restore(tmp_path / "new", io.BytesIO(body + zlib.crc32(body).to_bytes(4, "little"))) as db:
        assert list(db.items()) == items
