"""Names that are paths: from other systems, and in other spellings."""

import os
import sys
import unicodedata
from pathlib import Path

import pytest
from systems import IGNORES_CASE

import fpdb
from fpdb.cli import main

COMPOSED, DECOMPOSED = (unicodedata.normalize(form, "Björk") for form in ("NFC", "NFD"))


def moved(tmp_path, names, *folders):
    with fpdb.create(tmp_path / "db", fpdb.Bits(8)) as db:
        db.add_many(names, [b"\0"] * len(names))
        db.move(*folders)
        return sorted(db)


@pytest.mark.parametrize(
    ("name", "folder", "new_folder", "expected"),
    [
        (r"Q:\Music\a\b.mp3", r"Q:\Music", r"R:\Old", r"R:\Old\a\b.mp3"),
        (r"Q:\Music\a\B.mp3", "q:/music/", "R:\\", r"R:\a\B.mp3"),
        (r"Q:\Music\a\b.mp3", "Q:", "R:", r"R:\Music\a\b.mp3"),
        (r"Q:\Music\a\b.mp3", r"Q:\Music", "/gone/music", "/gone/music/a/b.mp3"),
        ("/gone/music/a/b.mp3", "/gone/music", r"Q:\Music", r"Q:\Music\a\b.mp3"),
        ("/gone/a\\b.mp3", "/gone", "/away/", "/away/a\\b.mp3"),
        ("/gone/a.mp3", "/", "/away", "/away/gone/a.mp3"),
        (r"Q:\Musical\a.mp3", r"Q:\Music", r"R:\Old", r"Q:\Musical\a.mp3"),
        ("albums/1/a", "albums", "records", "records/1/a"),
        (f"/gone/{DECOMPOSED}/{DECOMPOSED}", f"/gone/{COMPOSED}", "/away", f"/away/{DECOMPOSED}"),
        (f"/gone/{COMPOSED}/a", f"/gone/{DECOMPOSED}", "/away", "/away/a"),
        ("/gone/Music/a", "/gone/music", "/away", "/away/a" if sys.platform == "darwin" else "/gone/Music/a"),
    ],
)
def test_a_move_knows_the_paths_of_every_system(tmp_path, name, folder, new_folder, expected):
    assert moved(tmp_path, [name], folder, new_folder) == [expected]


def test_folders_that_the_disk_tells_apart_stay_apart(tmp_path):
    (first := tmp_path / COMPOSED).mkdir()
    (second := tmp_path / DECOMPOSED).mkdir(exist_ok=True)
    names = moved(tmp_path, [str(first / "a"), str(second / "b")], first, "/away")
    assert ("/away/a" in names, "/away/b" in names) == (True, first.samefile(second))


def test_the_command_takes_paths_of_another_system(tmp_path):
    names = [r"Q:\Music\a.mp3", r"Q:\Music\Old\b.mp3", "/gone/music/c.mp3", "/gone/music/old/d.mp3"]
    moved(tmp_path, names, "none", "other")
    for command, *arguments in (
        ["remove", r"q:\music\old", "/gone/music/old"],
        ["metadata", "q:/music/A.mp3", "--set", "seen=yes"],
        ["move", r"Q:\Music", str(tmp_path)],
        ["move", "/gone/music", str(tmp_path)],
    ):
        assert main([command, str(tmp_path / "db"), *arguments]) == 0
    with fpdb.open(tmp_path / "db") as db:
        assert dict(db.items()) == {str(tmp_path / "a.mp3"): {"seen": "yes"}, str(tmp_path / "c.mp3"): {}}


@pytest.fixture
def texts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("Texts").mkdir()
    for name in ("One.txt", "[Two].txt", f"{DECOMPOSED}.txt"):
        Path("Texts", name).write_text(f"the text of {name}", encoding="utf-8")
    with fpdb.create("db", fpdb.Sets()) as db:
        yield db


def test_patterns_match_either_unicode_form(texts):
    assert texts.add_files("Texts", include=f"{COMPOSED}*", jobs=1).added == 1


@pytest.mark.skipif(not IGNORES_CASE, reason="needs a file system that ignores case")
def test_a_file_has_one_item_however_it_is_typed_or_renamed(texts, tmp_path):
    assert texts.add_files(str(tmp_path / "texts/one.TXT").swapcase()).added == 1
    assert list(texts) == [str(tmp_path / "Texts/One.txt")]
    texts.set_metadata(*texts, {**texts[next(iter(texts))].metadata, "mine": 1})
    assert texts.add_files("TEXTS", jobs=1).added == 2
    os.rename("Texts", "between")  # Wine ignores a change of case alone
    os.rename("between", "texts")
    os.remove("texts/[Two].txt")
    summary = texts.add_files("Texts", prune=True, jobs=1)
    assert (summary.added, summary.unchanged, summary.pruned) == (0, 2, 1)
    assert sorted(texts) == sorted(map(str, (tmp_path / "texts").iterdir()))
    assert texts[str(tmp_path / "texts/One.txt")].metadata["mine"] == 1


@pytest.mark.skipif(sys.platform != "win32", reason="elsewhere the shell does this")
def test_paths_are_expanded_and_patterns_are_not(texts, monkeypatch, capsys):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, os.getcwd())
    Path("stray.txt").touch()
    assert main(["add", "~/db", "~/Texts/[T*", "Texts/O??.txt", "--include", "*.txt", "-j1"]) == 0
    assert sorted(Path(name).name for name in texts) == ["One.txt", "[Two].txt"]
    assert main(["add", "db", "*.none"]) == 1 and "*.none" in capsys.readouterr().err
