"""What the disk decides, shown on text files. The checks are the same for every kind."""

import dataclasses
import os
from pathlib import Path

import pytest
from systems import CAN_LINK, links

import fpdb

TEXT = " ".join(f"word{number}" for number in range(100))


@pytest.fixture
def db():
    with fpdb.create("db", fpdb.Sets()) as db:
        yield db


def add(db, path, text=None, time=None):
    path = Path(path).absolute()
    if text is not None:
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    if time is not None:
        os.utime(path, (time, time))
    status = path.stat()
    db.add(str(path), path.read_text().split(), {"size": status.st_size, "mtime_ns": status.st_mtime_ns})


def decision(db, **options):
    (group,) = db.duplicates(**options)
    assert set(group.reasons) == set(group.names) and all(group.reasons.values())
    return [[Path(os.path.relpath(name)).as_posix() for name in names] for names in (group.keep, group.drop)]


@pytest.mark.parametrize(
    ("prefer", "keeper"),
    [
        ("best", "longest"),
        ("largest", "padded"),
        ("smallest", "short"),
        ("oldest", "ancient"),
        ("newest", "recent"),
        ("shortest-name", "n"),
    ],
)
def test_each_rule_chooses_its_keeper(db, prefer, keeper):
    texts = {"n": TEXT, "short": TEXT[6:], "longest": TEXT + " more", "padded": TEXT + 50 * " "}
    for name, text in texts.items():
        add(db, name, text, 2000)
    add(db, "recent", TEXT, 3000)
    add(db, "ancient", TEXT, 1000)
    keep, drop = decision(db, prefer=prefer)
    assert keep == [keeper] and len(drop) == 5


def test_only_equal_bytes_are_identical_and_the_older_file_stays(db):
    for name, text, time in [("copy", TEXT, 2000), ("first", TEXT, 1000), ("spaced", TEXT + " ", 3000)]:
        add(db, name, text, time)
    assert decision(db) == [["first"], ["copy", "spaced"]]
    grades = {frozenset(map(os.path.relpath, (p.first, p.second))): p.grade for p in db.duplicates()[0].pairs}
    assert (grades[frozenset(["copy", "first"])], grades[frozenset(["first", "spaced"])]) == (
        "identical",
        "same",
    )


def test_identical_files_that_match_nothing_are_found(db):
    for name, text, time in [("a", "", 3000), ("b", " ", 1000), ("c", "", 2000), ("d", "", 1000)]:
        add(db, name, text, time)
    assert decision(db) == [["d"], ["a", "c"]]


@pytest.mark.parametrize("harm", [os.remove, lambda path: Path(path).write_text("other words")])
def test_nothing_is_dropped_for_a_keeper_that_is_gone_or_changed(db, harm):
    add(db, "best", TEXT + " more")
    add(db, "second", TEXT, 1000)
    add(db, "third", TEXT, 2000)
    harm("best")
    assert decision(db) == [["second"], ["third"]]


def test_a_changed_copy_is_not_dropped(db):
    add(db, "best", TEXT + " more")
    add(db, "copy", TEXT)
    Path("copy").write_text("new work")
    assert decision(db) == [["best"], []]


@pytest.mark.parametrize("link", [pytest.param(os.symlink, marks=links), os.link])
def test_no_name_of_a_linked_file_is_dropped(db, link):
    Path("file").write_text(TEXT)
    link("file", "link")
    add(db, "link")
    add(db, "file")
    assert decision(db)[1] == []
    add(db, "better", TEXT + " more")
    add(db, "copy", TEXT)
    assert decision(db) == [["better"], ["copy"]]


@links
def test_a_second_path_to_a_folder_is_no_copy(db):
    add(db, "folder/file", TEXT)
    os.symlink("folder", "mirror")
    add(db, "mirror/file")
    assert decision(db)[1] == []


def test_paths_from_a_list_are_checked_too(db):
    Path("left").write_text(TEXT)
    db.add_many(["deleted", "left"], [TEXT.split()] * 2)
    assert decision(db)[0] == ["left"]


def test_a_protected_folder_loses_nothing_by_whatever_path_it_is_named(db):
    for name, time in [("loose", 1000), ("album/a", 2000), ("album/b", 3000), ("albums/c", 4000)]:
        add(db, name, TEXT, time)
    if CAN_LINK:
        os.symlink("album", "shortcut")
    assert decision(db, protect=["shortcut" if CAN_LINK else "ALBUM"]) == [
        ["album/a", "album/b"],
        ["loose", "albums/c"],
    ]


@pytest.mark.parametrize("drops", [False, True])
def test_a_kind_of_the_user_drops_identical_items_and_others_only_if_it_says_so(drops):
    @dataclasses.dataclass(frozen=True)
    class Initials(fpdb.CustomKind):
        label, drop_matches = "initials", drops

        def extract(self, value):
            return value.encode()

        def keys(self, fingerprint):
            return [fingerprint[:1]]

        def score(self, query, stored):
            return 1.0

    try:
        with fpdb.create("own", Initials()) as db:
            db.add_many(range(4), ["ant", "ape", "ant", "bee"])
            (group,) = db.duplicates()
    finally:
        del fpdb.kinds.defined_by_users["initials"]
    assert (group.keep, group.drop) == ([0], [1, 2] if drops else [2])
