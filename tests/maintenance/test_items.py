"""`info`, and changing items without extracting them again."""

from collections import Counter

import numpy as np
import pytest
from codes import clustered_codes
from samples import SAMPLES, build, codes, contents

import fpdb
from fpdb.errors import ExistsError
from fpdb.maintenance import describing
from fpdb.store import occupancy


def figures(keys):
    lists = Counter(keys)
    return {"keys": len(lists), "postings": lists.total(), "fullest": max(lists.values())}


@pytest.mark.parametrize("at_once", [500, 1 << 22])
@pytest.mark.parametrize("key_bits", [8, 32, 64])
def test_tables_are_counted_across_segments_without_removed_items(tmp_path, monkeypatch, key_bits, at_once):
    monkeypatch.setattr(occupancy, "_POSTINGS_AT_ONCE", at_once)
    values = np.packbits(clustered_codes(14_100, 64), axis=1)
    with fpdb.create(tmp_path, fpdb.Bits(64, fpdb.FingerprintHash(key_bits))) as db:
        db.add_many(range(9000), values[:9000])
        db.add_many(range(8500, 13_500), values[9000:14_000])
        db.add_many(range(100), values[14_000:])
        info = db.info()
    live = np.concatenate([values[100:8500], values[9000:]]).view(f"u{key_bits // 8}")
    assert info["tables"] == [figures(column.tolist()) for column in live.T]
    assert (info["items"], info["segments"], info["removed_items"]) == (13_500, 3, 600)
    assert info["dead_bytes"] == 500 * (3 + 8) + 100 * (1 + 8)
    assert info["live_bytes"] + info["dead_bytes"] + info["free_bytes"] < info["file_bytes"]


def test_tables_of_positions_are_counted_too(tmp_path):
    with build(tmp_path, SAMPLES["audio"]) as db:
        words = np.frombuffer(b"".join(value for *_, value in contents(db)), "<u4")
        assert db.info()["tables"] == [figures((words[words > 0] >> 32 - db.kind.key_bits).tolist())]


def test_a_large_database_counts_its_tables_only_when_asked(tmp_path, monkeypatch):
    monkeypatch.setattr(describing, "_QUICK_BYTES", 1000)
    with build(tmp_path, SAMPLES["bits"]) as db:
        assert db.info()["tables"] is None and db.info(tables=True)["tables"][0]["postings"] == 6


@pytest.mark.parametrize("label", ["bits", "images", "sets"])
def test_renamed_and_relabelled_items_are_still_found(tmp_path, label):
    with build(tmp_path, SAMPLES[label]) as db:
        before = db[2]
        db.rename(2, "two")
        assert 2 not in db and (db["two"].metadata, db["two"].fingerprint) == (
            before.metadata,
            before.fingerprint,
        )
        db.set_metadata("two", {"new": 1})
        db.rename("two", "two")
        with pytest.raises(ExistsError):
            db.rename("two", 3)
        for change in (lambda: db.rename(1, "one"), lambda: db.set_metadata(1, {})):
            with pytest.raises(KeyError):
                change()
        (match,) = db.search(SAMPLES[label].copy(2))
        assert (match.name, match.metadata, len(db)) == ("two", {"new": 1}, 6) and db.check()


def test_a_move_takes_whole_folder_names_and_is_all_or_nothing(tmp_path):
    with fpdb.create(tmp_path, fpdb.Bits(64)) as db:
        db.add_many(["/m/a", "/m/live/a", "/music/a", "/n/live/a", 5], codes(5))
        before = contents(db)
        with pytest.raises(ExistsError):
            db.move("/m", "/n")
        assert contents(db) == before
        assert db.move("/m/", "/m/live") == 2
        assert list(db) == ["/music/a", "/n/live/a", 5, "/m/live/a", "/m/live/live/a"]
        assert db.search(codes(5)[0])[0].name == "/m/live/a" and db.move("/nowhere", "/n") == 0
