import base64
import bz2
import datetime
import gc
import gzip
import json
import lzma
import random
import sys
import weakref
from contextlib import suppress

import listfiles
import numpy as np
import pytest

import fpdb
from fpdb.ingest import sources, text
from fpdb.ingest.lists import arrays

NUMBERS = {"a.jpg": 0x6B1D_40E2_9A77_C315, "b.jpg": 0xE49F_0C58_B3D2_716A, "c.jpg": 0x0027_D8A1_5F63_0BE9}
HEX = {name: f"{number:016x}" for name, number in NUMBERS.items()}
ROWS = [(name, number, {}) for name, number in NUMBERS.items()]
RECORDS = [{"name": name, "hash": digits} for name, digits in HEX.items()]


def table(header, line, numbers=NUMBERS):
    return header + "".join(line(name, number) + "\n" for name, number in numbers.items())


def signed(number, bits=64):
    return number - (number >> bits - 1 << bits)


SPELLINGS = {
    "hex": lambda number, bits: f"{number:0{bits // 4}X}",
    "0x without zeros": lambda number, bits: hex(number),
    "hex without zeros": lambda number, bits: f"{number:x}",
    "PostgreSQL": lambda number, bits: f"\\x{number:0{bits // 4}x}",
    "unsigned": lambda number, bits: str(number),
    "signed": lambda number, bits: str(signed(number, bits)),
    "binary": lambda number, bits: f"{number:0{bits}b}",
    "0b": lambda number, bits: bin(number),
    "base64": lambda number, bits: base64.b64encode(number.to_bytes(bits // 8)).decode(),
    "URL-safe": lambda number, bits: base64.urlsafe_b64encode(number.to_bytes(bits // 8)).decode().strip("="),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("bits", "count"), [(32, 40), (64, 6), (64, 1500), (256, 40)])
def test_each_spelling_gives_the_same_bits(read, spelling, bits, count):
    rng = random.Random(count)
    numbers = {f"n{row}": rng.getrandbits(bits) for row in range(count)}
    numbers["n1"] >>= 9
    expected = [(name, number, {}) for name, number in numbers.items()]
    for header in ["name,hash\n", ""][: 1 if spelling == "URL-safe" or bits == 32 else 2]:
        content = table(header, lambda name, number: f"{name},{SPELLINGS[spelling](number, bits)}", numbers)
        assert read(content) == read(content, kind=fpdb.Bits(bits)) == expected


def test_a_length_that_is_no_whole_bytes_is_a_number(read):
    for content in ("hash\nabc\n0f1\n", "hash\n101010111100\n000011110001\n"):
        assert [row[1] for row in read(content, kind=fpdb.Bits(12))] == [0xABC0, 0x0F10]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name,hash\na,1234567890123456\nb,6543210987654321\n", "decimal or hex"),
        ("name,hash\na,17\nb,250\n", "too small"),
        (table("name,hash\n", lambda name, number: f"{name},{int(float(number))}"), "rounded"),
        (table("name,hash\n", lambda name, number: f"{name},{number // 10**5 * 10**5}"), "rounded"),
        (table("name,hash\n", lambda name, number: f"{name},{float(number)}"), "losing digits"),
        (table("name,hash\n", lambda name, number: f"{name},{number}") + "d,12a\n", "line 5"),
        (table("name,hash\n", lambda name, number: f"{name},{number}") + "d,1_000\n", "line 5"),
        (table("name,hash\n", lambda name, number: f"{name},{number}") + f"Total,{2**63}\n", "a total"),
        (f"a,{'d1' * 32}\nb,{'d2' * 32}\nc,{HEX['a.jpg']}\n", "16 hex digits"),
        ("town,code\nBoston,02134\nSalem,01970\n", "no column"),
        ("name,hash\na,0718396678381224725\nb,6472900710192447854\n", "decimal or hex"),
        ("id,year\n1001,1999\n1002,2004\n", "no column"),
        ("tweet_id,likes\n1450000000000000001,3\n1350000000000000777,4\n", "no column"),
        ("file,taken\n" + "".join(f"{n}.jpg,17000000000{n}0000000\n" for n in range(9)), "no column"),
        ("id,stars\n507f1f77bcf86cd799439011,5\n507f191e810c19729de860ea,4\n", "no column"),
        (table("name,hash,phash\n", lambda name, n: f"{name},{n:032x},{n:016x}"), "several columns"),
        ("FILE=a.mp3\nDURATION=215\nFINGERPRINT=AQADtEmUaEkSRZEG\n", "Chromaprint"),
        ('{"duration": 215.1, "fingerprint": "AQADtEmUaEkSRZEG"}\n', "Chromaprint"),
        (f"file,fingerprint\na.mp3,AQADtE{'mUaEkSRZEG' * 9}\n", "Chromaprint"),
    ],
    ids=lambda value: value[:12],
)
def test_what_could_be_misread_is_refused(read, content, cause):
    with pytest.raises(fpdb.InvalidValueError, match=cause):
        read(content)


def test_the_spelling_settles_digits_that_could_be_either(read):
    content = "name,hash\na,1234567890123456\nb,6543210987654321\n"
    assert read(content, spelling="hex")[0][1] == 0x1234567890123456
    assert read(content, spelling="decimal")[0][1] == 1234567890123456


def test_a_perceptual_hash_is_preferred_to_a_checksum_and_to_a_caption(read):
    content = table("md5,name,phash,text\n", lambda name, n: f"{n:032x},{name},{n:016x},a dog on a beach")
    assert [row[:2] for row in read(content)] == list(NUMBERS.items())


COLUMNS = {"name": list(HEX), "hash": list(HEX.values())}
JSON = {
    "array": RECORDS,
    "object": HEX,
    "object of records": {name: {"phash": digits} for name, digits in HEX.items()},
    "object of integers": NUMBERS,
    "object of bytes": {name: list(number.to_bytes(8)) for name, number in NUMBERS.items()},
    "hashes to names": {digits: [name] for name, digits in HEX.items()},
    "wrapped array": {"version": 2, "results": RECORDS, "next": None},
    "wrapped object": {"version": 2, "hashes": HEX},
    "columns": COLUMNS,
    "pandas": {key: dict(enumerate(cells)) for key, cells in COLUMNS.items()},
    "pandas split": {"columns": list(COLUMNS), "index": [0, 1, 2], "data": list(HEX.items())},
}


@pytest.mark.parametrize("form", JSON)
@pytest.mark.parametrize(("indent", "chunk"), [(None, 1 << 19), (2, 7)])
def test_json_in_any_shape(read, monkeypatch, form, indent, chunk):
    monkeypatch.setattr(text, "CHUNK_BYTES", chunk)
    kind = fpdb.Bits(64) if form == "object of bytes" else None  # which could be tokens as well
    assert read(json.dumps(JSON[form], indent=indent), "list.json", kind) == ROWS


def test_a_name_that_looks_like_a_heading_does_not_make_an_object_a_record(read):
    assert len(read(json.dumps({"code": HEX["a.jpg"], "logo": HEX["b.jpg"]}), "list.json")) == 2


def test_documents_in_a_row_and_bare_hashes(read):
    assert read("".join(json.dumps(record, indent=1) for record in RECORDS), "list.json") == ROWS
    assert [row[1] for row in read(json.dumps(list(HEX.values())), "list.json")] == list(NUMBERS.values())


@pytest.mark.parametrize("shape", ["array", "wrapped", "object"])
def test_a_document_may_be_longer_than_any_of_its_values(read, monkeypatch, shape):
    monkeypatch.setattr(text, "CHUNK_BYTES", 256)
    monkeypatch.setattr(text, "MAX_LINE", 1024)
    hashes = {f"n{row}": f"{row:015x}f" for row in range(1200)}
    records = [{"name": name, "hash": digits} for name, digits in hashes.items()]
    content = json.dumps({"array": records, "wrapped": {"data": records, "n": 1}, "object": hashes}[shape])
    assert read(content, "list.json") == [(name, int(digits, 16), {}) for name, digits in hashes.items()]
    with pytest.raises(fpdb.InvalidValueError, match="not JSON"):
        read(content[:-1], "list.json")


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, listfiles.zstd])
def test_a_compressed_list_is_read_whole_or_refused(read, monkeypatch, pack):
    lines = [json.dumps(record).encode() + b"\n" for record in RECORDS]
    packed = pack(lines[0]) + pack(b"".join(lines[1:]))
    assert read(packed, "list.jsonl.gz") == ROWS
    with pytest.raises(fpdb.InvalidValueError, match="cut off"):
        read(packed[:-3], "list.jsonl.gz")
    monkeypatch.setattr(sources, "FREE_EXPANSION", 1000)
    with pytest.raises(fpdb.InvalidValueError, match="500 times"):
        read(pack(b"\n" * 2_000_000), "list.jsonl.gz")


@pytest.mark.parametrize("cell", [lambda n: f"{n:016x}", signed, lambda n: n.to_bytes(8)])
def test_parquet(read, cell):
    taken = [datetime.date(2020, 1, 2), None, None]
    content = listfiles.parquet(
        {"file": list(NUMBERS), "phash": list(map(cell, NUMBERS.values())), "on": taken}
    )
    assert read(content, "list.parquet") == [(*ROWS[0][:2], {"on": "2020-01-02"}), *ROWS[1:]]


def test_a_workbook(read):
    sheet = [["Holiday pictures"], [], ["name", "hash"], *map(list, HEX.items())]
    assert read(listfiles.xlsx(sheet), "list.xlsx") == ROWS
    assert read(listfiles.xlsx([["Read me"], ["Made in May"]], sheet), "list.xlsx") == ROWS
    two = listfiles.xlsx(sheet[:-1], sheet)
    assert read(two, "list.xlsx", sheet="Sheet2") == ROWS
    with pytest.raises(fpdb.InvalidValueError, match="sheet='Sheet1' or Sheet2"):
        read(two, "list.xlsx")
    with pytest.raises(fpdb.InvalidValueError, match=r"row 2: .*losing digits"):
        read(listfiles.xlsx([["name", "hash"], *map(list, NUMBERS.items())]), "list.xlsx")


def test_a_missing_extra_gives_its_install_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(fpdb.MissingExtraError, match="pip install pyarrow"):
        read(b"PAR1\x15", "list.parquet")


def test_signed_bytes_are_read_only_when_told():
    packed = np.array([list(number.to_bytes(8)) for number in NUMBERS.values()])
    np.save("list.npy", (packed - 128).astype(np.int8))
    assert [list(value) for _, value, _ in fpdb.read_list("list.npy", spelling="int8")] == packed.tolist()
    with pytest.raises(fpdb.InvalidValueError, match="spelling='int8'"):
        list(fpdb.read_list("list.npy"))


def test_features_that_are_all_positive_get_a_warning():
    np.save("list.npy", np.random.default_rng(0).random((5, 64)))
    with pytest.warns(UserWarning, match="all positive"):
        list(fpdb.read_list("list.npy"))


@pytest.mark.parametrize(
    "array", [np.ones((3, 8), np.uint8), np.full((3, 64), np.nan), np.full((3, 8), 5, np.int8)]
)
def test_an_array_is_unmapped_once_it_is_read_or_refused(tmp_path, monkeypatch, array):
    """Windows lets nobody replace a mapped file, so this cannot wait for the garbage collector."""
    maps, load = [], arrays.load

    def watched(source):
        maps.append(weakref.ref(mapped := load(source)))
        return mapped

    monkeypatch.setattr(arrays, "load", watched)
    np.save(path := tmp_path / "rows.npy", array)
    gc.disable()
    try:
        with suppress(fpdb.Error):
            list(fpdb.read_list(path))
        with fpdb.create(tmp_path / "db", fpdb.Bits(64)) as db:
            db.add_files(path)
        assert maps and all(each() is None for each in maps)
    finally:
        gc.enable()
