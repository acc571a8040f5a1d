"""Shards give the answers of one database, and refuse what it refuses."""

import pickle
import threading

import numpy as np
import pytest
from codes import answer, clustered_codes, flipped, nearest, noisy_features, random_codes
from ray_nodes import OWN_DISK

import fpdb

CODES = clustered_codes(1500, 64)
NAMES = [f"/in/{row}" if row % 3 else row for row in range(len(CODES))]
LABELS = [{"odd": row % 2} if row % 5 else None for row in range(len(CODES))]
QUERIES = flipped(CODES[::20], 0.05)


@pytest.fixture(scope="module")
def three_shards(nodes):
    with fpdb.cluster.create(OWN_DISK / "codes", fpdb.Bits(64), 3, nodes.address) as sharded:
        yield sharded


@pytest.fixture
def both(three_shards, tmp_path):
    with three_shards.batch() as batch:
        batch.remove_many(list(three_shards))
    with fpdb.create(tmp_path / "embedded", fpdb.Bits(64)) as embedded:
        for db in (embedded, three_shards):
            db.add_many(NAMES, CODES, LABELS)
        yield embedded, three_shards


def assert_alike(embedded, sharded):
    assert list(sharded.items()) == list(embedded.items())
    assert sharded.search_many(QUERIES, k=4, recall=1) == embedded.search_many(QUERIES, k=4, recall=1)


def test_searches_equal_brute_force_with_ties_to_the_earlier_item(both):
    _, sharded = both
    for k, bound in [(1, None), (7, None), (None, 6)]:
        found = sharded.search_many(QUERIES, k, max_distance=bound, recall=1)
        expected = [nearest(CODES, query, k, bound) for query in QUERIES]
        assert list(map(answer, found)) == [[(NAMES[row], far) for row, far in each] for each in expected]


def test_every_read_equals_that_of_one_database(both):
    embedded, sharded = both
    key = int(np.packbits(CODES[0])[:2].view(">u2")[0])
    reads = [
        len,
        list,
        lambda db: db.kind,
        lambda db: list(db.items(where={"odd": 1})),
        lambda db: db.search(QUERIES[3], 5, where={"odd": 0}, recall=1),
        lambda db: db.search(
            QUERIES[3], 5, where={"$or": [{"odd": {"$gt": 0}}, {"no": {"$in": {1}}}]}, recall=1
        ),
        lambda db: db.search_many(iter(QUERIES), None, radius=1, max_distance=9, threads=3),
        lambda db: db.search_many([]),
        lambda db: [(each.dtype, each.tolist()) for each in db.search_arrays(QUERIES, 3, recall=1).values()],
        lambda db: {field: each.dtype for field, each in db.search_arrays([]).items()},
        lambda db: (db["/in/1"], db.get(np.int64(3)), db.get("3"), 3 in db, "3" in db, 1.5 in db),
        lambda db: (db.postings(0, key), db.postings(0, 0)),
        lambda db: db.duplicates(max_distance=3, recall=1),
        lambda db: db.duplicates(max_distance=3, recall=1, where={"odd": 1}),
    ]
    for read in reads:
        assert read(sharded) == read(embedded)
    alone, together = (db.explain(QUERIES[0], radius=1) for db in both)
    assert together["probes"] == 3 * alone["probes"] and len(together["shards"]) == 3


def test_every_write_has_the_effect_that_it_has_on_one_database(both):
    for db in both:
        db.add(0, CODES[40], {"replaced": True})
        db.add_many(["twice", 2**70, "twice"], CODES[:3])
        db.remove(3)
        db.set_metadata(120, {"new": [1]})
        for row in range(6, 30, 3):
            db.rename(row, f"renamed {row}")
        assert db.move("/in", "/out/") == 1000
    assert_alike(*both)


def test_mistakes_get_the_errors_of_one_database_and_change_nothing(both):
    mistakes = [
        lambda db: db.add(1.5, CODES[0]),
        lambda db: db.add("a", b"short"),
        lambda db: db.add("a", CODES[0], ["not", "a", "dict"]),
        lambda db: db.add_many(range(6001), [*np.tile(CODES, (4, 1)), "not hex"]),
        lambda db: db.add_many(["a", "b"], CODES[:1]),
        lambda db: db.remove("nobody"),
        lambda db: db.set_metadata("nobody", {}),
        lambda db: db.rename(0, 3),
        lambda db: db.rename(0, None),
        lambda db: db["nobody"],
        lambda db: db.search(CODES[0], k=0),
        lambda db: db.search(CODES[0], colour="red"),
        lambda db: db.search_many(CODES[:2], where="odd"),
        lambda db: db.duplicates(colour="red"),
        lambda db: db.monitor("day.mp3"),
        lambda db: db.reindex("faster"),
        lambda db: db.tune(),
    ]
    for mistake in mistakes:
        errors = []
        for db in both:
            with pytest.raises(fpdb.Error) as caught:
                mistake(db)
            errors.append((caught.type, str(caught.value)))
        assert errors[0] == errors[1]
    assert_alike(*both)


def test_a_batch_is_sent_when_it_ends_or_never(both):
    embedded, sharded = both
    with pytest.raises(ZeroDivisionError), sharded.batch() as batch:
        batch.remove(0)
        raise ZeroDivisionError
    for block in (embedded.transaction, sharded.batch):
        with block() as batch:
            batch.add("new", CODES[0])
            batch.set_metadata("new", {"a": 1})
            batch.remove(0)
            assert 0 in sharded and "new" not in sharded
    assert_alike(*both)
    with pytest.raises(fpdb.Error, match="has ended"):
        batch.remove(3)
    with pytest.raises(fpdb.Error, match="No transaction spans shards"):
        sharded.transaction()


def test_what_only_shards_cannot_take_is_refused(three_shards):
    with pytest.raises(fpdb.Error, match="keeps the metadata key"):
        three_shards.add("a", CODES[0], {"fpdb:n": 1})
    with pytest.raises(fpdb.Error, match="cannot be sent"):
        three_shards.search(CODES[0], where={"a": threading.Lock()})
    with pytest.raises(TypeError, match="Send its path"):
        pickle.dumps(three_shards)


def test_an_interrupted_rename_is_finished_by_repeating_it(both):
    embedded, sharded = both
    sharded.add("other", sharded[3].fingerprint, sharded[3].metadata)
    for db in both:
        db.rename(3, "other")
    assert_alike(embedded, sharded)


def test_a_snapshot_does_not_change(both):
    embedded, sharded = both
    with sharded.snapshot() as snapshot:
        sharded.add_many(NAMES[:500], ~CODES[:500])
        assert_alike(embedded, snapshot)
        assert snapshot[0] == embedded[0] != sharded[0]
    with pytest.raises(fpdb.Error, match="closed"):
        len(snapshot)


def test_threads_share_it(both):
    _, sharded = both
    codes, found = random_codes(8, 64, seed=9), {}

    def work(row):
        sharded.add(f"thread {row}", codes[row])
        found[row] = sharded.search(codes[row])[0].name

    threads = [threading.Thread(target=work, args=[row]) for row in range(len(codes))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {row: f"thread {row}" for row in range(len(codes))}


def test_each_shard_is_an_ordinary_database_on_one_disk(both, nodes):
    folders = [folder for disk in nodes.disks for folder in (disk / "codes").glob("shard-*")]
    assert sorted(folder.name for folder in folders) == ["shard-0", "shard-1", "shard-2"]
    assert {folder.parent.parent for folder in folders} == set(nodes.disks)
    shares = []
    for folder in folders:
        with fpdb.open(folder, readonly=True) as shard:
            shares.append(list(shard))
    assert sorted(map(str, sum(shares, []))) == sorted(map(str, NAMES))  # noqa: RUF017
    assert min(map(len, shares)) > 450


def test_creating_and_opening_refuse_the_wrong_place(three_shards, nodes, path):
    with pytest.raises(FileExistsError, match="already"):
        fpdb.cluster.create(three_shards.path, fpdb.Bits(64), 2)
    with pytest.raises(FileNotFoundError, match="No running node"):
        fpdb.cluster.open(path)
    with pytest.raises(ValueError, match="shards must be"):
        fpdb.cluster.create(path, fpdb.Bits(64), 0)
    with pytest.raises(RuntimeError, match="cannot also use"):
        fpdb.cluster.open(three_shards.path, "local")
    fpdb.create(nodes.disks[1] / path.name, fpdb.Bits(64)).close()
    with pytest.raises(fpdb.Error, match="not sharded"):
        fpdb.cluster.open(path)
    with pytest.raises(FileExistsError, match="neither empty"):
        fpdb.cluster.create(path, fpdb.Bits(64), 2, exist_ok=True)
    assert not (nodes.disks[0] / path.name).exists()


def test_settings_follow_the_whole_collection_on_every_shard(twins, nodes):
    features = np.random.default_rng(0).standard_normal((20_000, 256))
    queries, reliability = noisy_features(features[:200], 0.08)
    embedded, sharded = both = twins(fpdb.Bits(256))

    def kinds_of_shards():
        for disk in nodes.disks:
            for folder in (disk / sharded.path.name).glob("shard-*"):
                with fpdb.open(folder, readonly=True) as shard:
                    yield shard.kind._header()

    tunings = []
    for db in both:
        db.add_many(range(200), features[:200] > 0)
        tunings.append(db.tune(zip(range(200), queries, reliability, strict=True), recall=0.9))
        db.add_many(range(200, len(features)), features[200:] > 0)
    assert list(sharded) == list(range(len(features)))
    assert tunings[0] == tunings[1]
    assert tunings[0].after != embedded.kind
    assert list(kinds_of_shards()) == [embedded.kind._header()] * 2
    assert sharded.search_many(queries, reliability=reliability) == embedded.search_many(
        queries, reliability=reliability
    )

    # A reindex that reached only the first shard: searches go on, and the next write finishes it.
    embedded.reindex(fpdb.SampleHash(16, 8))
    sharded._configure(embedded.kind, [0])
    found = sharded.search_many(features[:50] > 0, max_distance=0)
    assert [matches[0].name for matches in found] == list(range(50))
    sharded.remove(0)
    assert list(kinds_of_shards()) == [embedded.kind._header()] * 2
    sharded.reindex(fpdb.FingerprintHash(16))
    assert [header["settings"]["index"] for header in kinds_of_shards()] == ["FingerprintHash"] * 2
