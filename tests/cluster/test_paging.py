"""A shard's pages, without Ray."""

import pytest
from samples import codes

import fpdb

pytest.importorskip("ray")

from fpdb.cluster import shard


@pytest.mark.parametrize("admitted", [range(60), range(0), [0, 59], range(10, 50, 3)])
def test_pages_hold_each_admitted_item_once(tmp_path, monkeypatch, admitted):
    for name, size in {"_PAGE_ITEMS": 4, "_PAGE_WINDOW": 16, "_PAGE_BYTES": 20}.items():
        monkeypatch.setattr(shard, name, size)
    with fpdb.create(tmp_path / "shard", fpdb.Bits(64)) as db:
        db.add_many(range(60), codes(60), [{"n": n} for n in range(60)])
        db.remove(13)
    served = shard.Shard(str(tmp_path / "shard"), 0, True, None)
    with served.db:
        pin = shard.Pin(1, served.pin(1).size, {"n": {"$in": admitted}})
        for fingerprints in (False, True):
            names, start = [], 0
            while start is not None:
                entries, start = served.page(pin, start, fingerprints)
                names += [entry.name for entry in entries]
            assert names == [n for n in admitted if n != 13]
        served.unpin(1)
