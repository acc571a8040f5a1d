#!/usr/bin/env python3
"""Feed mutated lists to the command's readers. Each must be read, or refused with an fpdb.Error.

Usage: fuzz_lists.py [--seconds 600] [--seed 0]
"""

import argparse
import contextlib
import io
import itertools
import random
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fpdb
from fpdb.cli import lists

TEXTS = [
    'Title\n\nname,hash,place\n"a, b",00ff12ab34cd56ef,Köln\nc,0xC3D1E0F0B4A59687,"x\ny"\n',
    "sep=;\r\nid;md5;phash\r\n1;00112233445566778899aabbccddeeff;00ff12ab34cd56ef\r\n",
    "# comment\n00ff12ab34cd56ef  a b.jpg\nc3d1e0f0b4a59687  c.jpg\n",
    "00ff12ab34cd56ef\t100\ta.jpg\nc3d1e0f0b4a59687\t90\tb.jpg\n",
    "hash=00ff12ab34cd56ef,quality=100,filename=a.jpg\n",
    '{"name": "a", "hash": "00ff12ab34cd56ef", "metadata": {"x": [1]}, "reliability": ['
    + "1, " * 63
    + "2]}\n",
    '{"id": 1, "tokens": ["a", 2]}\n["b"]\n{"name": "c", "text": "one two three four"}\n',
]
PIECES = [
    b",",
    b";",
    b"\t",
    b" ",
    b'"',
    b"\n",
    b"\r",
    b"\0",
    b"#",
    b"0x",
    b"1.2E+15",
    b"\xff\xfe",
    b"\xef\xbb\xbf",
]
PIECES += [
    b"{",
    b"[",
    b"]",
    b"-",
    b"null",
    b"NaN",
    b"1e999",
    b"9" * 30,
    b"\\ud800",
    b"hash",
    b"name",
    b"(",
    b"0",
]
OPTIONS = [{}, {}, {}, {"encoding": "shift_jis"}, {"name_column": "3"}, {"value_column": "hash"}]


def samples() -> list[bytes]:
    found = [text.encode(encoding) for text in TEXTS for encoding in ("utf-8", "utf-8", "cp1252", "utf-16")]
    for dtype, shape in [("u1", (3, 8)), ("?", (2, 8, 8)), ("<u8", (3,)), (">f4", (2, 64)), ("i1", (64,))]:
        np.save(file := io.BytesIO(), np.ones(shape, dtype))
        found += [file.getvalue()] * 2
    return found


def mutations(seed: int) -> Iterator[bytes]:
    rng, originals = random.Random(seed), samples()
    while True:
        data = bytearray(rng.choice(originals))
        for _ in range(rng.choice([1, 1, 2, 4, 8])):
            start = rng.randrange(min(len(data), 200) + 1)
            other = rng.choice(originals)[rng.randrange(40) :][: rng.randrange(80)]
            piece = rng.choice([b"", rng.randbytes(1), rng.choice(PIECES), rng.choice(PIECES), other])
            length = rng.choice([0, 1, len(piece), len(piece), rng.randrange(40)])
            data[start : start + length] = piece * rng.choice([1] * 20 + [2, 1500])
        yield bytes(data)


def feed(databases: list[fpdb.Database], path: Path, reading: lists.Reading) -> Counter[str]:
    with contextlib.suppress(fpdb.Error):
        lists.guess_kind(str(path), "text", reading)
    with contextlib.suppress(fpdb.Error):
        lists.length_in([str(path)], reading)
    with contextlib.suppress(fpdb.Error):
        lists.read_shingles(str(path), reading)
    outcomes: Counter[str] = Counter()
    for db in databases:
        try:
            with db.transaction() as transaction:
                for batch in lists.read(str(path), db.kind, reading):
                    transaction.add_many(batch.names, batch.values, batch.metadata, threads=1)
                    transaction.search_many(batch.values, threads=1)
                raise InterruptedError  # undoes the transaction
        except InterruptedError:
            outcomes["read"] += 1
        except fpdb.Error:
            outcomes["refused"] += 1
    return outcomes


def fuzz(folder: Path, seed: int, inputs: int | None = None, seconds: float = float("inf")) -> Counter[str]:
    """How often a list was read and refused. Any other outcome is raised, with the input as a note."""
    outcomes: Counter[str] = Counter()
    deadline, path = time.monotonic() + seconds, folder / "list"
    with (
        fpdb.create(folder / "bits", fpdb.Bits(64)) as bits,
        fpdb.create(folder / "sets", fpdb.Sets()) as sets,
        warnings.catch_warnings(action="ignore"),
    ):
        for data, options in zip(itertools.islice(mutations(seed), inputs), itertools.cycle(OPTIONS)):
            path.write_bytes(data)
            try:
                outcomes += feed([bits, sets], path, lists.Reading(**options))
            except Exception as error:
                error.add_note(f"options: {options}, input: {data!r}")
                raise
            if time.monotonic() > deadline:
                break
    return outcomes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        counts = fuzz(Path(scratch), arguments.seed, seconds=arguments.seconds)
    print(f"{counts.total() // 2:,} inputs, as bits and as sets: {dict(counts)}")
