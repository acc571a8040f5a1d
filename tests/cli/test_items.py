from pathlib import Path

import fpdb


def test_remove_takes_names_numbers_and_folders_and_reports_the_unknown(run, stored, tmp_path):
    names = [
        "a",
        17,
        "18",
        18,
        f"{tmp_path}/x/1",
        f"{tmp_path}/x/y/2",
        f"{tmp_path}/xy/3",
        f"{tmp_path}/z.npy#0",
    ]
    with fpdb.create("db", fpdb.Bits(8)) as db:
        db.add_many(names, ["00"] * len(names))
    errors = run("remove", "db", "a", 17, 18, "x/", "z.npy", "unknown", "", status=1).err
    assert errors.count("Error") == 2 and "'unknown'" in errors
    assert list(stored()) == [18, f"{tmp_path}/xy/3"]


def test_where_chooses_what_is_listed_and_removed(run, stored):
    with fpdb.create("db", fpdb.Bits(8)) as db:
        db.add_many(["a", "b", "c"], ["00"] * 3, [{"year": 1965}, {"year": "1965"}, {"year": 1966}])
    assert run("list", "db", "--where", "year:=1965", "--json").records == [
        {"name": "a", "metadata": {"year": 1965}}
    ]
    run("remove", "db", "--where", "year:=1966")
    assert list(stored()) == ["a", "b"]
    run("remove", "db", status=2)


def test_moved_and_renamed_files_need_not_be_read_again(run, music):
    run("add", "db", "music")
    music.rename("archive")
    Path("archive/two.wav").rename("archive/2.wav")
    assert "3 items" in run("move", "db", "music", "archive").err
    run("rename", "db", "archive/two.wav", "archive/2.wav")
    assert "0 added, 3 unchanged" in run("add", "db", "archive").err
    assert "already" in run("rename", "db", "archive/2.wav", "archive/one.flac", status=1).err
    run("move", "db", "music", "archive", status=1)


def test_metadata_is_edited_key_by_key(run, stored):
    run("add", "db", "-", "--set", "source=test", stdin=b"name,hash,colour,size\na,00ff,red,big\n")
    edited = run("metadata", "db", "a", "--set", "tags:=[1]", "--set", "sum=1=1", "--unset", "size", "--json")
    assert (
        edited.records == [stored()["a"]] == [{"colour": "red", "source": "test", "tags": [1], "sum": "1=1"}]
    )
    run("metadata", "db", "b", status=1)
    run("metadata", "db", "a", "--set", "x:=nope", status=2)
