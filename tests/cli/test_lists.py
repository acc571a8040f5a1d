import json
from pathlib import Path

import numpy as np
import pytest

import fpdb
from fpdb.ingest import text

HASHES = {"café.jpg": "00ff12ab34cd56ef", "b c.jpg": "1234567890123456", "2024": "c3d1e0f0b4a59687"}
CLEAN = "name,hash,place\n" + "".join(f"{name},{digits},Köln\n" for name, digits in HASHES.items())
FIRST, _, LAST = HASHES.values()


def contents():
    with fpdb.open("db", readonly=True) as db:
        known = {db.kind.fingerprint(digits).data: digits for digits in HASHES.values()}
        return {name: (known[db[name].fingerprint.data], metadata) for name, metadata in db.items()}


def each_line(pattern, header=""):
    return header + "".join(pattern.format(name=name, hash=digits) + "\n" for name, digits in HASHES.items())


SAVED = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")
    },
    "code page": CLEAN.encode("cp1252"),
    "joined code pages": CLEAN.encode().replace("ö".encode(), "ö".encode("cp1252")),
    "semicolons": CLEAN.replace(",", ";"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": '"Photo hashes, 2024\nExported today,,\n\n' + CLEAN,
    "spaces": CLEAN.replace(",", " , "),
    "quotes": each_line('"{name}","{hash}" ,"Köln"', '"Name","Hash","place"\n'),
    "0x and capitals": CLEAN.replace(FIRST, "0x" + FIRST.upper()),
    "kept as text": each_line("{name},'{hash},Köln", "name,hash,place\n"),
    "other order": each_line("Köln,{hash},{name},", "place,pHash,File Name,\n"),
    "joined": CLEAN + "\ufeff" + CLEAN,
    "JSON Lines": each_line('{{"name": "{name}", "hash": "{hash}", "place": "Köln"}}\r\n').encode("utf-16"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_list_reads_the_same_however_it_was_saved(run, form):
    data = SAVED[form]
    Path("list.txt").write_bytes(data if isinstance(data, bytes) else data.encode())
    warned = "Warning" in run("add", "db", "list.txt").err
    assert contents() == {name: (digits, {"place": "Köln"}) for name, digits in HASHES.items()}
    assert warned == ("code page" in form)


@pytest.mark.parametrize(
    "pattern",
    [
        "{name},{hash}",
        "{hash}  {name}",
        "{name} {hash}",
        "{name}: {hash}",
        "{hash}\t{name}",
        "{hash},100,{name}",
    ],
)
def test_lines_need_no_header(run, pattern):
    run("add", "db", "-", stdin=each_line(pattern, "# made by a script\n").encode())
    assert {name: digits for name, (digits, _) in contents().items()} == HASHES


def test_bare_hashes_are_named_by_their_place(run, tmp_path):
    Path("list.txt").write_text(each_line("{hash}\n"))
    run("add", "db", "list.txt")
    assert contents() == {
        str(tmp_path / f"list.txt#{at}"): (digits, {}) for at, digits in enumerate(HASHES.values())
    }


def test_options_settle_what_a_file_leaves_open(run):
    Path("list.csv").write_bytes(f"dhash,phash,город,кто\n{LAST},{FIRST},Омск,Юля\n".encode("cp1251"))
    assert "--value-column dhash or phash" in run("add", "db", "list.csv", status=1).err
    run("add", "db", "list.csv", "--value-column", "phash", "--name-column", 4, "--encoding", "cp1251")
    assert contents() == {"Юля": (FIRST, {"dhash": LAST, "город": "Омск"})}


@pytest.mark.parametrize("header", ["name,hash\n", ""])
@pytest.mark.parametrize("at", [0, 2, 3])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("x,1.23E+15", "spreadsheet"),
        ("x,ff12ab34cd56ef", "14 hex digits"),
        ("x,00ff12ab34cd56eg", "not a hexadecimal"),
        ("x,", "missing"),
        (f",{FIRST}", "name is missing"),
        (f'"x,{FIRST}', "quotation"),
    ],
)
def test_a_faulty_row_is_refused_by_its_line_and_nothing_is_added(run, stored, header, at, row, cause):
    rows = each_line("{name},{hash}").splitlines()
    Path("list.csv").write_text(header + "\n".join([*rows[:at], row, *rows[at:]]))
    message = run("add", "db", "list.csv", status=1).err
    assert f"list.csv, line {at + 1 + bool(header)}:" in message and cause in message
    assert not Path("db").exists()


def test_a_late_fault_in_the_first_list_leaves_no_database(run, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 32)
    Path("empty.csv").write_text("name,hash\n")
    Path("bad.csv").write_text(each_line("{name},{hash}") + "x,12\n")
    run("add", "db", "empty.csv", "bad.csv", status=1)
    Path("room").mkdir()
    run("add", "room", "bad.csv", status=1)
    assert sorted(map(str, Path().rglob("*"))) == ["bad.csv", "empty.csv", "room"]


def test_a_late_fault_undoes_its_file_and_no_other(run, stored, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 32)
    Path("good.csv").write_text(f"good,{FIRST}\n")
    Path("bad.csv").write_text(each_line("{name},{hash}") + "x,12\n")
    assert "line 4" in run("add", "db", "good.csv", "bad.csv", status=1).err
    assert list(stored()) == ["good"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"name": "a"', "not JSON"),
        ('{"name": "a"}', "has no"),
        ('{"name": 1.5, "tokens": []}', "a name is"),
        ('{"tokens": [null]}', "a token is"),
        ('{"tokens": "a b"}', "must be a list"),
        ("[" * 100_000, "nested"),
        ('{"tokens": [], "n": 1' + "0" * 30 + "}", "etadata"),
    ],
    ids=lambda value: value[:24],
)
def test_a_faulty_record_is_refused_by_its_line(run, line, cause):
    Path("sets.jsonl").write_text(json.dumps({"name": "a", "tokens": ["x"]}) + f"\n\n{line}\n")
    message = run("add", "db", "sets.jsonl", status=1).err
    assert "sets.jsonl, line 3:" in message and cause in message


def test_a_line_past_the_limit_is_refused(run):
    Path("list.csv").write_text("a," + "0" * text.MAX_LINE)
    assert "line 1: it is longer" in run("add", "db", "list.csv", status=1).err


PACKED = np.array([list(bytes.fromhex(digits)) for digits in HASHES.values()], np.uint8)
BITS = np.unpackbits(PACKED, axis=1)
ARRAYS = {
    "packed": PACKED,
    "Fortran order": np.asfortranarray(PACKED),
    "booleans": BITS.astype(bool),
    "squares": BITS.astype(bool).reshape(-1, 8, 8),
    "zeros and ones": BITS,
    "signs": BITS.astype(np.int8) * 2 - 1,
    "features": (BITS - 0.5).astype(np.float32),
    "words": np.array([int(digits, 16) for digits in HASHES.values()], "<u8"),
    "signed words": PACKED.view(">i8").ravel().astype("<i8"),
}


@pytest.mark.parametrize("form", ARRAYS)
def test_an_array_gives_the_bits_of_its_hex(run, form):
    np.save("list.npy", ARRAYS[form])
    Path("names.txt").write_text(each_line("{name}"), "utf-16")
    run("add", "db", "list.npy", "--names", "names.txt")
    assert contents() == {name: (digits, {}) for name, digits in HASHES.items()}


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}], object), "holds object"),
        (PACKED[:, :4], "32 bits a row"),
        (np.where(BITS, np.nan, 1), "row 0: nan"),
        (BITS * 7, "7 is not a bit"),
        (PACKED.view(np.int8), "packed bits or features"),
        (PACKED[:2], "a name for each"),
    ],
)
def test_a_faulty_array_is_refused(run, array, cause):
    np.save("list.npy", array)
    Path("names.txt").write_text(each_line("{name}"))
    assert cause in run("add", "db", "list.npy", "--bits", 64, "--names", "names.txt", status=1).err


def test_a_cut_off_array_is_refused(run):
    np.save("list.npy", PACKED)
    Path("list.npy").write_bytes(Path("list.npy").read_bytes()[:-1])
    assert "cut off" in run("add", "db", "list.npy", status=1).err
