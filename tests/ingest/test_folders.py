import os

import pytest

import fpdb
from fpdb.ingest import guessing
from fpdb.ingest.inputs import Inputs
from fpdb.ingest.messages import Listener
from fpdb.ingest.options import ReadOptions

TEXTS = ["a.txt", "B.TXT", "old/c.txt", "new/old/d.md"]
OTHERS = ["main.py", "new/Makefile", "@eaDir/a.txt/x.txt", "new/#recycle/e.txt", "$RECYCLE.BIN/f.txt"]
OTHERS += ["Photos Library.photoslibrary/originals/g.txt"]


@pytest.fixture
def db(write):
    for name in TEXTS + OTHERS:
        write(f"top/{name}", f"the text of {name}")
    write("top/new/tool", b"\x7fELF\0\0\0\0\x99\x98")
    with fpdb.create("top/db", fpdb.Sets()) as db:
        yield db


@pytest.mark.parametrize(
    ("patterns", "names"),
    [
        ({}, TEXTS),
        ({"exclude": "old"}, TEXTS[:2]),
        ({"exclude": ["new/old/", "b.*"]}, ["a.txt", "old/c.txt"]),
        ({"include": "**/*.txt", "exclude": "top/old"}, TEXTS[:2]),
        ({"include": "*.py"}, ["main.py"]),
        ({"include": "new"}, ["new/Makefile", "new/old/d.md"]),
    ],
)
def test_patterns_choose_files_and_system_folders_stay_out(db, patterns, names):
    assert not db.add_files("top", jobs=1, **patterns).failed
    assert {os.path.relpath(name, "top") for name in db} == set(map(os.path.normpath, names))


def test_the_summary_and_the_progress_account_for_everything(db, write):
    write("top/numbers.csv", "id,year\n1,1999\n")
    write("top/rows.csv", "id,text\n1,an old car\n2,a new car\n")
    steps = []
    summary = db.add_files(["top", "absent.txt"], jobs=1, progress=lambda *step: steps.append(step))
    assert (summary.added, summary.skipped, summary.failed) == (6, 4, 1)
    assert summary.notes[-1].endswith("2 without a suffix, 1 .py, 1 .csv.")
    assert "absent.txt" in summary.errors[0]
    assert steps == sorted(steps) and steps[-1] == (6, 6)
    os.remove("top/a.txt")
    summary = db.add_files("top", exclude="*.csv", prune=True)
    assert (summary.added, summary.unchanged, summary.pruned) == (0, 3, 1)


def test_an_outdated_fingerprint_is_refreshed(db, monkeypatch):
    db.add_files("top/a.txt")
    monkeypatch.setattr(fpdb.Sets, "_is_outdated", lambda self, fingerprint: True)
    assert db.add_files("top/a.txt").replaced == 1


def test_mistaken_arguments_are_refused_before_any_work(db):
    for arguments in ({"paths": 5}, {"paths": [None]}, {"colour": 1}, {"jobs": 0}, {"encoding": "no such"}):
        with pytest.raises(fpdb.Error):
            db.add_files(**{"paths": "top"} | arguments)
    with fpdb.open("top/db", readonly=True) as reader, pytest.raises(fpdb.ReadOnlyError):
        reader.add_files("top")


@pytest.mark.parametrize(
    ("names", "label"),
    [
        ("1.HEIC 1.MOV 2.HEIC 2.MOV 3.MOV 1.AAE", "images"),
        ("film.mp4 film.jpg trailer.mp4", "audio"),
        ("1.flac 2.flac front.jpg back.jpg notes.txt", "audio"),
        ("1.nef 2.cr3 1.txt 2.txt", "images"),
        ("1.txt 2.md 3.pdf 4.html 5.docx 6.txt logo.png", "sets"),
    ],
)
def test_the_kind_follows_from_the_files(write, names, label):
    for name in names.split():
        write(f"folder/{name}", "some words")
    assert guessing.guess_kind(Inputs(["folder"], ReadOptions(), Listener())).label == label
