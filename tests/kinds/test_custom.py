import pickle
from dataclasses import dataclass

import pytest

import fpdb
from fpdb import kinds


@pytest.fixture(autouse=True)
def forget_kinds(monkeypatch):
    monkeypatch.setattr(kinds, "defined_by_users", {"letters": Letters})


class Base(fpdb.CustomKind):
    def extract(self, value):
        return value.encode()

    def keys(self, fingerprint):
        return set(fingerprint)

    def score(self, query, stored):
        return len(set(query) & set(stored)) / len(set(query + stored))


@dataclass(frozen=True)
class Letters(Base):
    label = "letters"
    weight: float = 1


del kinds.defined_by_users["letters"]  # or it would appear in the command's help in other tests

WORDS = [f"{number:x}"[::-1] + "ghijk"[number % 5] for number in range(0, 60_000, 11)]


def test_searches_equal_brute_force_in_segments_with_and_without_tables(tmp_path):
    kind = Letters()
    with fpdb.create(tmp_path / "db", kind) as db:
        db.add_many(range(len(WORDS)), WORDS, [{"odd": row % 2} for row in range(len(WORDS))])
        db.add("blank", "")
        for query in ("a1g", "fedk", "zz"):
            scores = [kind.score(query.encode(), word.encode()) for word in WORDS]
            wanted = [row for row in range(1, len(WORDS), 2) if scores[row] >= 0.6]
            found = db.search(query, k=None, where={"odd": 1}, min_score=0.6)
            assert [match.name for match in found] == sorted(wanted, key=lambda row: -scores[row])
        assert db.check()


def test_settings_are_stored_and_keep_databases_apart(tmp_path):
    with fpdb.create(tmp_path / "db", Letters(2)) as db:
        db.add_many(["abc", "cab", "x"], ["abc", "cab", "x"])
        db.export(tmp_path / "export")
    with fpdb.restore(tmp_path / "copy", tmp_path / "export") as db:
        assert db.kind == pickle.loads(pickle.dumps(db.kind)) == Letters(2.0)
        assert [group.names for group in db.duplicates()] == [["abc", "cab"]]
    with pytest.raises(fpdb.Error, match="another database"):
        fpdb.create(tmp_path / "db", Letters(), exist_ok=True)


def test_a_program_without_the_class_or_with_another_version_is_told_so(tmp_path):
    fpdb.create(tmp_path / "db", Letters()).close()
    kinds.defined_by_users.clear()
    for operation in (fpdb.open, fpdb.check):
        with pytest.raises(fpdb.Error, match="defines its class"):
            operation(tmp_path / "db")
    type("Letters", (Letters,), {"label": "letters", "version": 2})
    with pytest.raises(fpdb.Error, match="version 1"):
        fpdb.open(tmp_path / "db")


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"label": "audio"}, "built-in"),
        ({"__init__": lambda self, size=1: None}, "in place of __init__"),
        ({"__annotations__": {"size": int}, "size": 1}, "@dataclass"),
        ({"label": "My Kind"}, "lower-case"),
        ({"extract": lambda self, value: value}, "extract must return bytes"),
        ({"keys": lambda self, fingerprint: fingerprint}, "keys must return a list"),
        ({"keys": lambda self, fingerprint: [(0, 1)]}, "keys must return a list"),
        ({"score": lambda self, query, stored: 12}, "score must be from 0 to 1"),
    ],
)
def test_mistakes_in_a_class_are_named(tmp_path, members, words):
    with pytest.raises(fpdb.Error, match=words):
        faulty = type("Faulty", (Base,), {"label": "faulty"} | members)
        with fpdb.create(tmp_path / "db", faulty()) as db:
            db.add("a", "abc")
            db.search("abc")


def test_faulty_keys_are_refused_when_an_item_is_added(tmp_path):
    faulty = type("Faulty", (Base,), {"label": "faulty", "keys": lambda self, data: [1 // len(data)]})
    with fpdb.create(tmp_path / "db", faulty()) as db:
        with pytest.raises(ZeroDivisionError):
            db.add("blank", "")
        assert len(db) == 0


def test_a_class_needs_its_own_label():
    with pytest.raises(fpdb.Error, match="needs a label"):
        Base()
