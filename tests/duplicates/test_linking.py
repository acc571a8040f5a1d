"""Groups, pairs and keepers against brute force, below and above the limit on pairs."""

import itertools

import numpy as np
import pytest

import fpdb
from fpdb.duplicates import linking, pairs
from fpdb.duplicates.library import Embedded

DISTANCE = 6


def crowded_codes(seed):
    """Tight and loose crowds, some of which touch, with exact copies, a chain and unrelated codes."""
    rng = np.random.default_rng(seed)

    def near(centre, flips):
        return centre ^ np.isin(np.arange(64), rng.choice(64, flips, replace=False))

    codes, centre = list(rng.random((100, 64)) < 0.5), rng.random(64) < 0.5
    for size, spread in [(150, 3), (120, 3), (60, 2), (130, 7), (90, 1), (5, 3)]:
        codes += [near(centre, rng.integers(spread + 1)) for _ in range(size)]
        centre = near(centre, rng.choice([11, 12, 13, 30]))
    codes += itertools.accumulate([5] * 10, near, initial=centre)
    return rng.permutation(codes)


def matching(codes):
    return ((codes[:, None] != codes).sum(axis=2) <= DISTANCE) & ~np.eye(len(codes), dtype=bool)


def components(names, edges):
    sets = {name: {name} for name in names}
    for first, second in edges:
        if sets[first] is not sets[second]:
            sets |= dict.fromkeys(union := sets[first] | sets[second], union)
    return sorted({tuple(sorted(each)) for each in sets.values() if len(each) > 1})


def ends(group):
    return [(pair.first, pair.second) for pair in group.pairs]


def assert_sound(groups, matches):
    """The groups are the components, and the keepers those that a greedy pass over all pairs chooses."""
    assert [tuple(group.names) for group in groups] == components(range(len(matches)), np.argwhere(matches))
    for group in groups:
        assert all(matches[pair] for pair in ends(group))
        assert components(group.names, ends(group)) == [tuple(group.names)]
        keep = []
        for name in group.names:
            if not matches[name, keep].any():
                keep.append(name)
        assert (group.keep, sorted(group.keep + group.drop)) == (keep, group.names)
        assert set(group.drop) <= {name for pair in ends(group) if set(pair) & set(keep) for name in pair}


@pytest.fixture
def stored(tmp_path):
    with fpdb.create(tmp_path / "db", fpdb.Bits(64)) as db:

        def store(codes):
            db.add_many(range(len(codes)), codes)
            return lambda **options: db.duplicates(max_distance=DISTANCE, recall=1, **options)

        yield store


@pytest.fixture
def low_limits(monkeypatch):
    for name, value in {"MAX_PAIRS": 2000, "SMALL_CROWD": 50, "FIRST_ROUND_HITS": 1}.items():
        monkeypatch.setattr(linking, name, value)
    monkeypatch.setattr(pairs.LateSearch, "LEAST_WASTE", 0)


def test_below_the_limit_every_pair_is_given_but_those_of_two_later_copies(stored, monkeypatch):
    monkeypatch.setattr(linking, "FIRST_ROUND_HITS", 1)
    codes = crowded_codes(0)
    groups, matches = stored(codes)(), matching(codes)
    assert_sound(groups, matches)
    first_of_kind = set(np.unique(codes, axis=0, return_index=True)[1].tolist())
    expected = {frozenset(pair) for pair in np.argwhere(matches).tolist() if set(pair) & first_of_kind}
    assert sorted(sorted(pair) for group in groups for pair in ends(group)) == sorted(map(sorted, expected))
    assert all(group.complete for group in groups)


@pytest.mark.parametrize("seed", range(4))
def test_above_the_limit_the_groups_and_keepers_are_still_exact(stored, low_limits, seed):
    codes = crowded_codes(seed)
    groups = stored(codes)(threads=1 + seed % 2)
    assert_sound(groups, matching(codes))
    assert sum(len(group.pairs) for group in groups) < 5 * len(codes)
    assert not max(groups, key=lambda group: len(group.names)).complete


def test_all_pairs_can_be_asked_for(stored, low_limits):
    codes = np.unique(crowded_codes(1), axis=0)
    groups = stored(codes)(all_pairs=True)
    assert sum(len(group.pairs) for group in groups) == matching(codes).sum() // 2
    assert all(group.complete for group in groups)


@pytest.mark.parametrize("limit", [2000, 10**6])
def test_new_items_are_checked_against_all_and_old_ones_not_against_each_other(
    stored, low_limits, monkeypatch, limit
):
    monkeypatch.setattr(linking, "MAX_PAIRS", limit)
    codes = crowded_codes(2)
    is_new = np.arange(len(codes)) >= 400
    groups = stored(codes)(new=np.flatnonzero(is_new).tolist())
    assert_sound(groups, matching(codes) & (is_new | is_new[:, None]))


@pytest.mark.parametrize("flips", [(2, 3), (0, DISTANCE)], ids=["tight", "with a fringe"])
def test_the_hits_that_are_read_follow_the_size_of_a_crowd(stored, monkeypatch, flips):
    rng, size, read = np.random.default_rng(0), 6000, []
    codes = rng.random((size, 64)).argsort(axis=1) < rng.integers(flips[0], flips[1] + 1, (size, 1))
    search = Embedded.search

    def counted(self, fingerprints):
        read.extend(map(len, answers := search(self, fingerprints)))
        return answers

    monkeypatch.setattr(Embedded, "search", counted)
    (group,) = stored(codes)(threads=1)
    assert len(group.names) == size and not group.complete
    assert sum(read) < 30 * size  # of the millions of pairs


def test_progress_only_rises_and_ends_at_the_total(stored):
    codes, calls = crowded_codes(3), []
    stored(codes)(progress=lambda *call: calls.append(call))
    assert calls == sorted(calls) and calls[-1] == (len(codes), len(codes))


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"prefer": "nicest"}, ValueError),
        ({"new": "a name"}, TypeError),
        ({"new": [99]}, KeyError),
        ({"protect": ["no such folder"]}, FileNotFoundError),
        ({"protect": [3]}, TypeError),
        ({"all_pairs": "yes"}, TypeError),
    ],
)
def test_mistaken_options_are_refused(stored, options, error):
    with pytest.raises(error) as caught:
        stored(np.zeros((2, 64), bool))(**options)
    assert isinstance(caught.value, fpdb.Error)
