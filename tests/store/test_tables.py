"""The probing kernel and the packing of tables, against numpy."""

import dataclasses

import numpy as np
import pytest

import fpdb
from fpdb import kinds
from fpdb.kinds.declaration import Declaration
from fpdb.store import Keys, Layout


@dataclasses.dataclass(frozen=True)
class Words(fpdb.Kind):
    """A fingerprint is any number of 64-bit keys."""

    key_bits: int
    _declaration = Declaration(label="words", implementation="")

    def _extract(self, value):
        return np.asarray(value, np.uint64).tobytes(), {}

    @property
    def _layout(self):
        return Layout((self.key_bits,), stride=8)

    def _keys(self, fingerprints):
        yield Keys(fingerprints.data.view(np.uint64))

    _check_fingerprint = _prepare = _search = None


@pytest.fixture(params=[1, 7, 24, 32, 47, 64])
def stored(request, tmp_path, monkeypatch):
    """A view, with the key, name and place of every stored word. One key's list spans several blocks."""
    monkeypatch.setitem(kinds.defined_by_users, "words", Words)
    random = np.random.default_rng(request.param)
    sizes = [30_000, 0, 1, 20_000, 9000, 3, 500, 0, 40]
    keys = random.integers(0, 2**request.param, sum(sizes), np.uint64)
    keys[random.random(len(keys)) < 0.4] = keys[0]
    keys[1::50] = keys[1] ^ (np.uint64(1) << random.integers(0, request.param, len(keys[1::50]), np.uint64))
    with fpdb.create(tmp_path, Words(request.param)) as db:
        items = np.split(keys, np.cumsum(sizes)[:-1])
        db.add_many(range(5), items[:5])
        for name in range(5, len(sizes)):
            db.add(name, items[name])
        db.remove(5)
        with db._view() as view:
            yield (
                view,
                keys,
                np.repeat(range(len(sizes)), sizes),
                np.concatenate([np.arange(size) for size in sizes]),
            )


def test_probes_find_what_brute_force_does(stored):
    view, keys, names, places = stored
    random, key_bits = np.random.default_rng(0), view.state.layout.key_bits[0]
    asked = keys[[0, 1, 1, 1, -1, -2, 77]]
    masks = random.integers(0, 2**key_bits, len(asked), np.uint64)
    masks[[0, 1]] = 0, 2**key_bits - 1
    radii = np.array([64, 2, 1, 64, 3, 0, 2])
    probes, positions = view.probe(0, asked, masks, radii)
    items, starts = view.locate(positions)
    for probe, (key, mask, radius) in enumerate(zip(asked, masks, radii, strict=True)):
        expected = ((keys ^ key) & ~mask == 0) & (np.bitwise_count(keys ^ key) <= radius) & (names != 5)
        found = (probes == probe) & (items >= 0)
        name_of = {item: view.name(item) for item in set(items[found].tolist())}
        assert sorted(
            zip(map(name_of.get, items[found].tolist()), starts[found].tolist(), strict=True)
        ) == list(zip(names[expected].tolist(), places[expected].tolist(), strict=True))


def test_buckets_of_every_length_are_read_whole(tmp_path, monkeypatch):
    monkeypatch.setitem(kinds.defined_by_users, "words", Words)
    random = np.random.default_rng(0)
    prefixes = np.repeat(np.arange(140, dtype=np.uint64), np.arange(140)) << 14
    keys = prefixes | random.integers(0, 256, len(prefixes), np.uint64)
    with fpdb.create(tmp_path, Words(24)) as db:
        db.add(0, keys)
        with db._view() as view:
            for mask, radius in [(0, 0), (0xFF, 8), (0xFF, 2), (0xB6, 3)]:
                asked = keys[np.unique(prefixes, return_index=True)[1]]
                wrong = asked[:, None] ^ keys
                expected = np.argwhere((wrong | mask == mask) & (np.bitwise_count(wrong) <= radius))
                assert sorted(np.transpose(view.probe(0, asked, mask, radius)).tolist()) == expected.tolist()


def test_hot_key_is_skipped_on_request(stored):
    view, keys, _, _ = stored
    assert len(view.probe(0, keys[0])[1]) > 20_000 and len(view.probe(0, keys[0], longest=1000)[1]) < 1000


def test_windows_are_zero_outside_the_fingerprint(stored):
    view, keys, names, _ = stored
    padded = np.pad(keys[names == 3].view(np.uint8), 50_000)
    starts = np.array([-50_000, -8, 32_000, 159_999, 160_000])
    windows = view.windows(view.find(3), starts, 40_000)
    assert (windows == padded[50_000 + starts[:, None] + np.arange(40_000)]).all()
