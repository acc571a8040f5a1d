from pathlib import Path

import pytest

import fpdb

MARKED = "0123456789abcdeffedcba9876543210"


@pytest.fixture
def hashes(run):
    rows = "".join(f"item {number},{number * 7919**9 % 2**128:032x},{number}\n" for number in range(3000))
    run("add", "db", "-", stdin=f"name,hash,number\n{rows}marked,{MARKED},\n".encode())


def test_info_counts_the_items_and_each_table(run, hashes):
    (info,) = run("info", "db", "--json").records
    assert (info["kind"], info["items"], info["settings"]["bits"]) == ("bits", 3001, 128)
    facts, tables = run("info", "db", "--tables").out.split("\n\n")
    assert "3,001" in facts and len(tables.splitlines()) == 1 + len(info["tables"])
    assert {"field": "table.0.keys", "value": str(info["tables"][0]["keys"])} in run(
        "info", "db", "--csv"
    ).rows


def test_check_names_the_damage_and_repair_saves_the_rest(run, hashes, stored):
    assert "is sound" in run("check", "db").err
    file = max(Path("db").iterdir(), key=lambda path: path.stat().st_size)
    file.write_bytes(file.read_bytes().replace(bytes.fromhex(MARKED), bytes(16)))
    assert "lost item: marked" in run("check", "db", status=1).out
    (report,) = run("check", "db", "--repair", "--json", status=1).records
    assert report["repaired"] and len(stored()) == 3001 - len(report["lost"]) == report["items"]
    run("check", "db")


def test_compact_gives_space_back(run, hashes):
    run("remove", "db", *(f"item {number}" for number in range(2500)))
    before = run("info", "db", "--json").records[0]["file_bytes"]
    run("compact", "db")
    assert run("info", "db", "--json").records[0]["file_bytes"] < before / 2


def test_copies_hold_everything_and_overwrite_nothing(run, hashes, stored, start):
    run("backup", "db", "copy")
    run("export", "db", "export")
    run("import", "restored", "export")
    run("import", "piped", "-", stdin=start("export", "db", "-").communicate()[0])
    run("merge", "merged", "db")
    assert all(stored(path) == stored() for path in ("copy", "restored", "piped", "merged"))
    run("backup", "db", "copy", status=1)
    run("export", "db", "export", status=1)
    run("import", "broken", "-", stdin=Path("export").read_bytes()[:-9], status=1)
    assert not Path("broken").exists()


@pytest.mark.parametrize("command", ["merge", "import"])
def test_equal_names_follow_the_rule_given(run, stored, command):
    for path in ("db", "merge"):
        with fpdb.create(path, fpdb.Bits(8)) as db:
            db.add_many(["both", path], ["00", "01"], [{"from": path}] * 2)
    run("export", "merge", "import")
    run(command, "db", command, "--on-conflict", "error", status=1)
    assert list(stored()) == ["both", "db"]
    run(command, "db", command, "--on-conflict", "keep")
    assert (len(stored()), stored()["both"]) == (3, {"from": "db"})
    run(command, "db", command)
    assert stored()["both"] == {"from": "merge"}


def test_a_database_that_exists_is_not_sharded_in_place(run, hashes):
    assert "fpdb merge NEW db --shards 2" in run("add", "db", "-", "--shards", 2, status=2).err
