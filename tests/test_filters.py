"""Filters admit what a plain evaluator in Python admits, in every operation and for every kind."""

import io
import math
import operator
import random
import re
from fractions import Fraction

import msgpack
import numpy as np
import pytest
from samples import SAMPLES, build, codes

import fpdb
from fpdb._kernels import metadata as kernel
from fpdb.errors import DamagedError, InvalidTypeError, InvalidValueError
from fpdb.store import Batch, Rows, filters, records
from fpdb.store.segment import Recent

KEYS = ["a", "ab", "é", "k" * 40, "", b"a", 1, 2.5, None, -1, 2**64 - 1]
NUMBERS = [0, 1, -1, 7, -33, 200, -200, 70_000, -70_000, 2**53, 2**53 + 1, 2**64 - 1, -(2**63), True, False]
NUMBERS += [0.0, -0.0, 1.0, 7.5, -33.0, 2.0**53, 2.0**64, -(2.0**63), math.inf, -math.inf]
TEXTS = ["", "a", "a\0", "b", "é", "\udce9", "😀", "x" * 300, "7", "007", " 7.5 ", "-33", "+1", "1e0", ".5"]
TEXTS += ["7.", "9007199254740993", "1e", "-", ".", "1_0", "nan", "inf", "0x7"]
TEXTS += ["\u0667", "7\0", "7 7", "1" * 101]
OTHERS = [None, math.nan, b"", b"a", b"7", msgpack.ExtType(5, b"a"), msgpack.Timestamp(1), [], {}, [1, 7]]
OTHERS += [[7, 1], [7.0, True], [[1], 7], [[7], 1], {"x": 1, "y": 7}, {"y": 7.0, "x": 1}, {"x": 7, "y": 1}]
VALUES = NUMBERS + TEXTS + OTHERS
ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def holds(metadata, key, name, operand):
    value = metadata.get(key, absent := object())
    if name in ORDERS:
        if isinstance(operand, str):
            return isinstance(value, str) and ORDERS[name](value, operand)
        if isinstance(value, str) and re.fullmatch(r"[ 0-9+\-.e]{1,100}", value):
            try:
                value = Fraction(value)
            except ValueError:
                return False
        return isinstance(value, int | float | Fraction) and ORDERS[name](value, operand)
    if name == "$exists":
        return (value is not absent) == operand
    among = any(value == each for each in (operand if name in ("$in", "$nin") else [operand]))
    return among == (name in ("$eq", "$in"))


def admits(where, metadata):
    def fits(key, value):
        if key in ("$and", "$or"):
            return (all if key == "$and" else any)(admits(each, metadata) for each in value)
        is_condition = isinstance(value, dict) and set(value) & set(filters.OPERATORS)
        return all(
            holds(metadata, key, *each) for each in (value if is_condition else {"$eq": value}).items()
        )

    return all(fits(*entry) for entry in where.items())


def random_filter(rng, depth=0):
    def operand(name):
        if name in ORDERS:
            return rng.choice(NUMBERS + TEXTS)
        if name in ("$in", "$nin"):
            return rng.sample(VALUES, rng.choice([0, 1, 3, 30]))
        return rng.random() < 0.5 if name == "$exists" else rng.choice(VALUES)

    def entry():
        if depth < 3 and rng.random() < 0.2:
            return rng.choice(["$and", "$or"]), [
                random_filter(rng, depth + 1) for _ in range(rng.randrange(4))
            ]
        names = rng.sample(filters.OPERATORS, rng.choice([0, 1, 1, 1, 2]))
        return rng.choice([*KEYS, 1.0, "absent"]), {name: operand(name) for name in names} or rng.choice(
            VALUES
        )

    return dict(entry() for _ in range(rng.choice([1, 1, 1, 2])))


def names(db, where):
    return [name for name, _ in db.items(where=where)]


@pytest.fixture
def db(tmp_path):
    with fpdb.create(tmp_path / "db", fpdb.Bits(64)) as db:
        yield db


def test_random_filters_agree_with_python(db):
    rng = random.Random(0)
    for first, count in [(0, 300), (300, 90), (380, 21)]:  # enough for rows to cross from block to block
        metadata = [
            {key: rng.choice(VALUES) for key in rng.sample(KEYS, rng.randrange(12))} for _ in range(count)
        ]
        db.add_many(range(first, first + count), codes(count, seed=first), metadata)
    db.add("long", bytes(8), {"first": bytes(100_000), "a": 7})
    db.remove_many(range(0, 400, 7))
    stored, sizes = dict(db.items()), set()
    for _ in range(400):
        where = random_filter(rng)
        expected = [name for name, metadata in stored.items() if admits(where, metadata)]
        assert names(db, where) == expected, where
        sizes.add(len(expected))
    assert len(sizes) > 50


@pytest.mark.parametrize("share", [0, 0.002, 0.1, 0.5, 1])
def test_a_filter_applies_before_k(db, share):
    stored, draws = codes(6000), np.random.default_rng(1).random(6000)
    db.add_many(range(6000), stored, [{"draw": draw} for draw in draws])
    queries, admitted = codes(3, seed=2), np.flatnonzero(draws < share)
    answers = db.search_many(queries, 5, where={"draw": {"$lt": share}}, max_distance=64, recall=1)
    for query, answer in zip(queries, answers, strict=True):
        distances = np.bitwise_count(stored[admitted] ^ query).sum(axis=1)
        assert [match.name for match in answer] == admitted[distances.argsort(kind="stable")[:5]].tolist()


@pytest.mark.parametrize("label", SAMPLES)
def test_every_kind_obeys_a_filter(tmp_path, label):
    sample = SAMPLES[label]
    with build(tmp_path / "db", sample) as db:
        query = sample.kind().fingerprint(sample.value(2))
        db.add_many(range(10, 30), [query] * 20)  # which would fill any list of the best candidates
        db.add("twin", query, {"year": "2005"})
        db.add("triplet", query, {"year": 2010})

        def found(condition):
            return {match.name for match in db.search(sample.copy(2), None, where={"year": condition})}

        assert found({"$gte": 2000}) == {"twin", "triplet"}
        assert found({"$in": [1999, 2010]}) == {2, "triplet"}
        assert not found({"$lt": 0})
        options = {"min_score": 0.99} if label == "paper_covers" else {}
        groups = db.duplicates(where={"year": {"$lt": 2010}}, **options)
        assert [set(group.names) for group in groups] == [{2, "twin"}]


def test_cached_results_follow_every_change(db):
    db.add_many(range(6), codes(6), [{"odd": n % 2} for n in range(6)])
    odd = {"odd": 1}
    with db.snapshot() as before:
        assert names(db, odd) == [1, 3, 5]
        with pytest.raises(ZeroDivisionError), db.transaction() as txn:
            txn.remove(1)
            assert names(txn, odd) == [3, 5]
            raise ZeroDivisionError
        db.remove(3)
        assert names(db, odd) == [1, 5]
        db.set_metadata(0, odd)
        assert (names(db, odd), names(before, odd)) == ([1, 5, 0], [1, 3, 5])


def test_the_cache_drops_what_was_used_longest_ago():
    cache = Recent()
    for key in "abcde":
        cache.put(key, key.upper(), 1, room=4)
        cache.get("a")
    assert list(map(cache.get, "abcde")) == ["A", None, None, "D", "E"]


def test_keys_and_values_that_look_like_operators_can_be_matched(db):
    metadata = [{"$id": 1, "$tags": ["a"]}, {"$gt": 2}, {"ref": {"$oid": "x"}}]
    db.add_many(range(3), codes(3), metadata)
    assert names(db, metadata[0]) == names(db, {"$id": {"$lt": 2}}) == [0]
    assert names(db, {"$gt": {"$eq": 2}}) == [1]
    assert names(db, {"ref": {"$eq": {"$oid": "x"}}}) == [2]


@pytest.mark.parametrize("values", [{1, 2}, range(1, 3), np.array([1, 2]), (np.int8(1), np.float32(2))])
def test_in_takes_any_collection(db, values):
    db.add_many(range(4), codes(4), [{"n": n} for n in range(4)])
    assert names(db, {"n": {"$in": values}}) == [1, 2]


ENDLESS = {"$or": []}
ENDLESS["$or"] += [ENDLESS, ENDLESS]


@pytest.mark.parametrize(
    ("where", "error", "words"),
    [
        ("year", InvalidTypeError, "must be a dict"),
        ({"year": {"$gtee": 1}}, InvalidValueError, "none of the operators"),
        ({"year": {"$gt": 1, "month": 2}}, InvalidValueError, "none of the operators"),
        ({"$not": {"year": 1}}, InvalidValueError, "no operator"),
        ({"$nor": [{"year": 1}]}, InvalidValueError, "no operator"),
        ({"$gt": 1}, InvalidValueError, "needs a key"),
        ({"$or": {"year": 1}}, InvalidTypeError, "list of filters"),
        ({"year": {"$in": "abc"}}, InvalidTypeError, "list of values"),
        ({"year": {"$in": iter([1])}}, InvalidTypeError, "list of values"),
        ({"year": {"$gt": None}}, InvalidTypeError, "number or a str"),
        ({"year": {"$gt": math.nan}}, InvalidValueError, "NaN"),
        ({"year": {"$gt": 10**400}}, InvalidValueError, "digits"),
        ({"year": {"$exists": "no"}}, InvalidTypeError, "True or False"),
        ({"year": object()}, InvalidTypeError, "cannot hold"),
        (ENDLESS, InvalidValueError, "nested"),
    ],
)
def test_a_mistaken_filter_is_refused_even_by_an_empty_database(db, where, error, words):
    for operation in (lambda: db.search(bytes(8), where=where), lambda: names(db, where)):
        with pytest.raises(error, match=words):
            operation()


def test_damaged_metadata_is_an_error_and_never_a_crash(db):
    rng, refused = random.Random(0), 0
    sound = records.pack_metadata({"first": VALUES[::3], "a": [{"x": "7"}, 2.5]})
    for _ in range(300):
        data = bytearray(sound[: rng.choice([rng.randrange(1, len(sound)), len(sound)])])
        for _ in range(rng.randrange(3)):
            data[rng.randrange(min(len(data), 40))] = rng.randrange(0x80, 0xE0)
        with pytest.raises(ZeroDivisionError), db.transaction() as txn:
            with txn._writer() as writer:
                writer.add(Batch(records.pack_names([0]), Rows.of([bytes(data)]), Rows.of([bytes(8)])))
            try:
                assert names(txn, {"a": {"$exists": True}}) == [0] or data != sound
            except DamagedError:
                refused += 1
                assert data != sound
            raise ZeroDivisionError
    assert refused > 150


def test_the_kernel_reads_every_tag_and_refuses_every_cut():
    """A value is followed by digits, so reading past its end would show."""
    for tag in range(256):
        for size in range(12):
            data = (bytes([tag, 0, 0, 0, 1]) + b"1234567")[: size + 1]
            (number,) = kernel.numbers(np.frombuffer(data + b"99", np.uint8), np.array([0, len(data)]))
            try:
                value = next(msgpack.Unpacker(io.BytesIO(data), strict_map_key=False))
            except (ValueError, TypeError, StopIteration):
                value = None
            value = filters.number_in(value) if isinstance(value, str) else value
            assert number == float(value) if isinstance(value, int | float) else math.isnan(number)
