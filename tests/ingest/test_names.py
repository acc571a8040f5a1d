import io
import random
import sys

import pytest

import fpdb
from fpdb.ingest.lists import names


def code(number):
    return f"{number:015x}f"


@pytest.fixture
def db():
    with fpdb.create("db", fpdb.Bits(64)) as db:
        yield db


def test_a_column_gives_the_names_only_if_it_is_unique(read):
    assert read(f"name,id,hash\nguest,1,{code(1)}\nguest,2,{code(2)}\n")[1] == ("2", 0x2F, {"name": "guest"})
    assert read(f"hash,label\n{code(1)},spam\n{code(2)},spam\n")[1] == ("#1", 0x2F, {"label": "spam"})
    assert [row[0] for row in read(f"0,100,{code(1)},0.000\n1,90,{code(2)},0.033\n")] == ["#0", "#1"]


def test_headings_that_repeat_lose_no_column(read):
    ((_, _, metadata),) = read(f"name,column 3,column 3,hash\na,x,y,{code(1)}\n")
    assert list(metadata.values()) == ["x", "y"]


def test_a_name_that_comes_again_late_or_in_another_file_loses_no_row(db, write):
    write("a.csv", "id,hash\n" + "".join(f"{row},{code(row)}\n" for row in range(1500)) + f"7,{code(9999)}\n")
    write("b.csv", f"id,hash\n0,{code(0)}\n1,{code(8888)}\n")
    with pytest.warns(UserWarning, match="1 row had the name of an earlier row") as caught:
        summary = db.add_files(["a.csv", "b.csv"])
    assert len(caught) == 2 and len(db) == 1502
    assert summary.notes == [
        "a.csv: names from 'id', 64-bit hashes from 'hash', in hex.",
        "b.csv: passed over 1 repeated row.",
    ]
    (match,) = db.search(code(8888))
    assert match.name.endswith("b.csv#1") and match.metadata == {"id": "1"}
    assert db.search(code(1))[0].name == "1"


def test_a_named_column_lets_later_rows_replace_earlier_ones(db, write):
    with pytest.warns(UserWarning, match="The last of each name was kept"):
        summary = db.add_files(write("a.csv", f"x,{code(1)}\nx,{code(2)}\n"), name_column=1)
    assert (summary.added, summary.replaced, db["x"].fingerprint.data.hex()) == (1, 1, code(2))


def test_a_list_that_failed_takes_no_names(db, write):
    write("a.csv", "".join(f"n{row},{code(row)}\n" for row in range(30_000)) + "x,\n")
    assert db.add_files(["a.csv", write("b.csv", f"n0,{code(5)}\n")]).failed == 1
    assert list(db) == ["n0"]


def test_a_second_pipe_does_not_replace_the_first(db, monkeypatch):
    for number, size in [(1, 1), (1, 1), (2, 2), (2, 2), (3, 3)]:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(code(number).encode())))
        db.add_files("-")
        assert len(db) == size


def test_used_names_agree_with_a_dict(monkeypatch):
    monkeypatch.setattr(names, "MAX_IN_MEMORY", 64)
    rng, used, first = random.Random(0), names.UsedNames(), {}
    for _ in range(60):
        pool = [-1, -2, "-1", 2**61 - 1, 0, *range(400)]
        rows = [(rng.choice(pool), rng.choice("ab")) for _ in range(rng.randrange(1, 30))]
        clashes, repeats = [], 0
        for row, (name, value) in enumerate(rows):
            repeats += first.get(name) == value
            clashes += [row] * (first.setdefault(name, value) != value)
        assert used.enter(*zip(*rows, strict=True)) == (clashes, repeats)
        if rng.random() < 0.3:
            used.keep()


def test_names_that_only_an_array_can_take_are_not_passed_over_in_silence(read, write):
    with pytest.warns(UserWarning, match="not an array, so its rows are not named from names.txt"):
        assert read("00ff00ff00ff00ff\n", names=write("names.txt", "first\n"))[0][0] == "#0"
