"""Random small changes to bytes and to msgpack objects, and lists to make them to."""

import bz2
import csv
import gzip
import io
import json
import lzma
import zipfile

import listfiles
import numpy as np

NUMBERS = [0, 1, 2, 3, 4, 7, 8, 31, 32, 33, 63, 64, 65, 255, 4096, 32640, 65535, 65536]
NUMBERS += [(1 << bits) - less for bits in (24, 31, 32, 63) for less in (0, 1)] + [(1 << 64) - 1]
OBJECTS = [None, True, False, -1, 0.5, 1e300, float("nan"), float("inf"), "", "paper", "waveprint", "sets"]
OBJECTS += [b"", b"\xff" * 4, [], [[]], {}, {"": 0}, *NUMBERS]
SYNTAX = [bytes([byte]) for byte in b"\"',;\t\r\n []{}():#\\\0\xff-"]
SYNTAX += [
    b"0x",
    b"1.2E+15",
    b"hash",
    b"text",
    b"0b",
    b"=",
    b"<",
    b"true",
    b"1.5",
    b"[]",
    b"{}",
    b'""',
    "\u0663\u00b2".encode(),
    b"\\ud800",
    b"1e999",
    b"NaN",
    b"null",
    b"\xef\xbb\xbf",
    b"\xff\xfe",
    b"9" * 5000,
    b"[" * 5000,
]
HEADINGS = [
    "name",
    "id",
    "hash",
    "phash",
    "md5",
    "code",
    "text",
    "tokens",
    "title",
    "data",
    "columns",
    "index",
]
HEADINGS += ["metadata", "reliability", "post", "", "0", "column 2", "column 3", "#", "00ff00ff00ff00ff"]
CELLS = [
    None,
    True,
    0,
    1,
    -1,
    200,
    2**63,
    -(2**63),
    2**70,
    10**400,
    1.5,
    1e19,
    float("nan"),
    "",
    " ",
    "#",
    "a",
]
CELLS += [
    "00ff00ff00ff00ff",
    "0xff12ab34cd56ef",
    "01" * 32,
    "0b1",
    "w9Hg8LSlloc=",
    "A===",
    "-",
    "\ud800",
    "٣" * 16,
]
CELLS += ["an old red car", "['a', 1]", "'", "hash", "Total", "9" * 5000, "f" * 20_000]


def altered_bytes(random, data, words=()):
    """Changes fall mostly near the start, where the headers are."""
    data = bytearray(data)
    for _ in range(random.choice([1, 1, 2, 5])):
        at = random.randrange(min(len(data), random.choice([48, 256, 1 << 30, 1 << 30])) or 1)
        draw = random.random()
        if words and draw < 0.6:
            data[at : at + random.randrange(3)] = random.choice(words)
        elif draw < 0.35 and data:
            data[at] ^= 1 << random.randrange(8)
        elif draw < 0.75:
            size = random.choice([1, 4, 8])
            at -= at % size
            data[at : at + size] = random.choice(NUMBERS).to_bytes(8, "little")[:size]
        elif draw < 0.9:
            size = min(random.choice([1, 16, 4096]), len(data) - at)
            data[at : at + size] = random.choice([random.randbytes(size), bytes(size), b"\xff" * size])
        elif draw < 0.95:
            del data[at : at + random.choice([1, 8, 1 << 30])]
        else:
            data[at:at] = data[random.randrange(len(data) or 1) :][: random.choice([1, 8, 64])]
    return bytes(data)


def altered_file(random, data):
    """Checksums would stop most changes to a packed file, so most are made to what is inside."""
    if data.startswith(b"PK") and random.random() < 0.8:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = {part: archive.read(part) for part in archive.namelist()}
        part = random.choice(list(parts))
        return listfiles.zipped(parts | {part: altered_bytes(random, parts[part], SYNTAX)})
    if random.random() < 0.9:
        return altered_bytes(random, data, SYNTAX)
    pack = random.choice([gzip.compress, bz2.compress, lzma.compress, listfiles.zstd])
    return altered_bytes(random, pack(data))


def random_list(random):
    """A sound file of JSON or CSV, whose keys and cells make no sense together."""

    def value(depth):
        shape = (
            random.choice([None, None, list, dict] if depth < 3 else [None])
            if depth
            else random.choice([list, dict])
        )
        inner = [value(depth + 1) for _ in range(random.choice([0, 1, 2, 2, 3]) if shape else 0)]
        inner *= random.choice([1, 1, 4])
        if shape is dict:
            return dict(zip(random.choices(HEADINGS, k=len(inner)), inner, strict=True))
        return inner if shape else random.choice(CELLS)

    if random.random() < 0.6:
        documents = [json.dumps(value(0)) for _ in range(random.choice([1, 1, 3]))]
        return random.choice(["random.json", "random.jsonl", "random"]), "\n".join(documents).encode()
    pools = [random.choices(CELLS, k=random.choice([1, 2])) for _ in range(random.randrange(1, 5))]
    rows = [random.choices(HEADINGS, k=len(pools))] * random.choice([0, 1, 1])
    rows += [list(map(random.choice, pools)) for _ in range(random.randrange(5))]
    csv.writer(file := io.StringIO(), delimiter=random.choice(",,;\t ")).writerows(rows)
    return random.choice(["random.csv", "random.txt"]), file.getvalue().encode(errors="surrogatepass")


def altered_object(random, value):
    if isinstance(value, dict | list) and value and random.random() < 0.95:
        keys = list(value) if isinstance(value, dict) else range(len(value))
        key = "settings" if "settings" in keys and random.random() < 0.8 else random.choice(keys)
        value = value.copy()
        if random.random() < 0.05:
            del value[key]
        else:
            value[key] = altered_object(random, value[key])
        return value
    if isinstance(value, bytes) and random.random() < 0.9:
        return altered_bytes(random, value)
    if type(value) is int and random.random() < 0.5:
        return random.choice([value - 1, value + 1, value // 2, -value, min(2 * value, 1 << 63)])
    return random.choice(OBJECTS)


def _saved(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


_CODES = np.arange(24, dtype=np.uint8).reshape(3, 8)
_TABLE = 'name,hash,year\n"a, b",00ff00ff00ff00ff,1999\nc,0x0123456789ABCDEF,\n'
LISTS = {
    "plain.txt": b"00ff00ff00ff00ff\n# note\n0123456789abcdef  second name\n",
    "table.csv": _TABLE.encode(),
    "titled.csv": f'Title\n\n{_TABLE}Köln,00ff12ab34cd56ef,"x\ny"\n'.encode("cp1252"),
    "semicolons.csv": b"sep=;\r\nid;md5;phash\r\n1;00112233445566778899aabbccddeeff;00ff12ab34cd56ef\r\n",
    "pdq.txt": b"hash=00ff12ab34cd56ef,quality=100,filename=a.jpg\n",
    "wide.csv": _TABLE.encode("utf-16"),
    "table.tsv": b"a.jpg\t00ff00ff00ff00ff\r\nb.jpg\t0123456789abcdef\r\n",
    "records.jsonl": b'{"name": "a", "hash": "00ff00ff00ff00ff", "metadata": {"x": [1]}}\n'
    b'{"id": 2, "hash": "0123456789abcdef", "reliability": [' + b"0.5, " * 63 + b"1]}\n",
    "array.json": b'[{"name": "a", "hash": "00ff00ff00ff00ff"}, "0123456789abcdef"]',
    "tokens.jsonl": b'{"name": "a", "tokens": ["x", "y", 3]}\n{"id": 2, "text": "an old red car"}\n["z"]\n',
    "decimals.csv": b"id,simhash\n1,-4336437630257293689\n2,8440199273400166074\n",
    "binary.txt": b"a " + b"01101001" * 8 + b"\nb 0b" + b"10" * 31 + b"\n",
    "base64.csv": b"file,hash\na,w9Hg8LSlloc=\nb,AP8Sqz_NVu8=\n",
    "object.json": b'{\n "a.jpg": "00ff00ff00ff00ff",\n "b.jpg": {"hash": "0123456789abcdef"}\n}',
    "inverse.json": b'{"00ff00ff00ff00ff": ["a", "b"], "0123456789abcdef": "c"}',
    "wrapped.json": b'{"version": 1, "rows": [{"id": 1, "hash": 8440199273400166074}]}',
    "columns.json": b'{"name": {"0": "a", "1": "b"}, "hash": {"0": "00ff00ff00ff00ff", "1": null}}',
    "split.json": b'{"columns": ["name", "hash"], "data": [["a", "00ff00ff00ff00ff"]]}',
    "bytes.jsonl": b'{"hash": [0, 255, 18, 171, 52, 205, 86, 239]}\n{"hash": [1, 2, 3, 4, 5, 6, 7, 8]}\n',
    "table.parquet": listfiles.parquet({"name": ["a", "b"], "hash": [bytes(8), b"12345678"], "n": [1, None]}),
    "table.xlsx": listfiles.xlsx([["name", "hash", "n"], ["a", "00ff00ff00ff00ff", 1.5]]),
    "texts.csv": b'id,text\n1,"an old, ""red""\ncar"\n2,\n3,a new blue bicycle\n',
    "texts.tsv": b'id\ttext\n1\t"Old" red cars\n2\t"a new blue bicycle\n',
    "tokens.csv": b"id,tokens\n1,\"['a', 2]\"\n",
    "texts.json": b'[{"id": 1, "post": {"text": "an old red car"}, "text": null}]',
    "text.html": b'<html><meta charset="koi8-r"><script>x</script><p>An <b>old</b> car &amp; \xc1</p>',
    "text.docx": listfiles.docx(["An old red car"]),
    "text.pdf": listfiles.pdf("An old red car"),
    "packed.npy": _saved(_CODES),
    "words.npy": _saved(_CODES.view("<u8").ravel()),
    "squares.npy": _saved(np.ones((2, 8, 8), bool)),
    "features.npy": _saved(np.linspace(-1, 1, 128, dtype=np.float32).reshape(2, 64)),
}
