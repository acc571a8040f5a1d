#!/usr/bin/env python3
"""Finding duplicates: what a crowd of near copies costs, and cleaning a corpus beside datasketch.

Usage: python -m tools.benchmarks.duplicates WORK [--items N] [--texts CORPUS.jsonl] [--only crowds|texts]

`evaluations/datasets/make_texts.py` makes the corpus. Everything runs on one thread.
"""

import argparse
import json
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import fpdb

SAMPLE = 10_000
TOKENS = 100


def sets(items: int, crowd: int) -> list[list[int]]:
    """Each member of the crowd has up to a tenth of its tokens replaced."""
    rng = np.random.default_rng(0)
    tokens = rng.integers(2**62, size=(items, TOKENS))
    shared = rng.random((crowd, TOKENS)).argsort(axis=1) >= rng.integers(1, TOKENS // 10 + 1, (crowd, 1))
    tokens[:crowd] = np.where(shared, np.arange(TOKENS), tokens[:crowd])
    return rng.permutation(tokens).tolist()


def bits(items: int, crowd: int) -> np.ndarray:
    """Each member of the crowd has three or four of its 64 bits flipped."""
    rng = np.random.default_rng(0)
    codes = rng.random((items, 64)) < 0.5
    codes[:crowd] = codes[0] ^ (rng.random((crowd, 64)).argsort(axis=1) < rng.integers(3, 5, (crowd, 1)))
    return rng.permutation(codes)


def measured(path: Path) -> tuple[float, float, int]:
    """In a process of its own: the seconds, its peak of memory in MB, and the largest group's size."""
    with fpdb.open(path, readonly=True) as db:
        started = time.process_time()
        groups = db.duplicates(threads=1)
        seconds = time.process_time() - started
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return seconds, int(peak[1]) / 1000 if peak else 0, max((len(each.names) for each in groups), default=0)


def crowds(work: Path, items: int) -> None:
    makers: list[tuple[fpdb.Kind, Callable]] = [(fpdb.Sets(), sets), (fpdb.Bits(64), bits)]
    for kind, make in makers:
        seconds = []
        for count, crowd in [(items, 0), (items, items // 2), (items // 10, items // 20)]:
            with tempfile.TemporaryDirectory(dir=work) as folder:
                with fpdb.create(path := Path(folder, "db"), kind) as db:
                    db.add_many(range(count), make(count, crowd))
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    taken, peak, largest = pool.submit(measured, path).result()
            seconds.append(taken)
            print(
                f"{make.__name__}: {count:>7,} items, crowd of {crowd:>6,}: {taken:5.2f} s, "
                f"{peak:4.0f} MB (target: under 1,000), largest group {largest:,}"
            )
        print(f"  with a crowd: {seconds[1] / seconds[0]:.2f} times as long (target: 2 or less)")
        print(f"  ten times the items and the crowd: {seconds[1] / seconds[2]:.1f} times (target: about 10)")


def components(pairs: Iterable[tuple[int, int]]) -> dict[int, set[int]]:
    groups: dict[int, set[int]] = {}
    for first, second in pairs:
        small, large = sorted((groups.setdefault(end, {end}) for end in (first, second)), key=len)
        if small is not large:
            large |= small
            groups |= dict.fromkeys(small, large)
    return groups


def with_fpdb(corpus: Path, work: Path) -> dict[int, set[int]]:
    with tempfile.TemporaryDirectory(dir=work) as folder, fpdb.create(Path(folder, "db"), fpdb.Sets()) as db:
        db.add_files([corpus], jobs=1)
        groups = db.duplicates(threads=1)
    return {name: members for group in groups for members in [set(group.names)] for name in members}


def with_datasketch(corpus: Path, work: Path) -> dict[int, set[int]]:
    """With fpdb's bands and the usual shingling in Python. It takes every candidate for a match."""
    import datasketch

    def shingles(text: str) -> list[bytes]:
        words = re.findall(r"\w+", text.lower())
        return [" ".join(words[start : start + 3]).encode() for start in range(len(words) - 2)]

    kind = fpdb.Sets()
    hashes = kind.tables * kind.key_hashes
    index, pairs = datasketch.MinHashLSH(num_perm=hashes, params=(kind.tables, kind.key_hashes)), []
    with open(corpus) as file:
        texts = (shingles(json.loads(line)["text"]) for line in file)
        for name, signature in enumerate(datasketch.MinHash.generator(texts, num_perm=hashes)):
            pairs += [(name, other) for other in index.query(signature)]
            index.insert(name, signature)
    return components(pairs)


def true_groups(corpus: Path, sample: list[int]) -> dict[int, set[int]]:
    """By exact Jaccard similarity with each text that shares a shingle, and so on from its matches."""
    numbers: dict[object, int] = {}
    with open(corpus) as file:
        texts = (set(fpdb.shingles(json.loads(line)["text"])) for line in file)
        tokens = [np.array([numbers.setdefault(each, len(numbers)) for each in text], int) for text in texts]
    sizes, flat = np.array(list(map(len, tokens))), np.concatenate(tokens)
    owners = np.repeat(np.arange(len(tokens)), sizes)[flat.argsort()]
    starts = np.append(0, np.bincount(flat).cumsum())
    pairs, waiting, seen = [], list(sample), set(sample)
    while waiting:
        item = waiting.pop()
        lists = [owners[:0], *(owners[starts[token] : starts[token + 1]] for token in tokens[item])]
        others, shared = np.unique(np.concatenate(lists), return_counts=True)
        matches = others[shared / (sizes[item] + sizes[others] - shared) >= 0.5].tolist()
        pairs += [(item, other) for other in matches if other != item]
        waiting += set(matches) - seen
        seen.update(matches)
    return components(pairs)


def texts(corpus: Path, work: Path) -> None:
    with open(corpus) as file:
        count = sum(1 for _ in file)
    sample = np.random.default_rng(0).permutation(count)[:SAMPLE].tolist()
    truth, seconds = true_groups(corpus, sample), []
    grouped = sum(item in truth for item in sample)
    print(f"{count:,} texts. Of a sample of {len(sample):,}, brute force puts {grouped:,} into groups.")
    for clean in (with_fpdb, with_datasketch):
        started = time.perf_counter()
        found = clean(corpus, work)
        seconds.append(time.perf_counter() - started)
        wrong = sum(found.get(item) != truth.get(item) for item in sample)
        print(f"  {clean.__name__[5:]:11}{seconds[-1]:6.1f} s; {wrong:,} of the sample have another group")
    print(f"  {seconds[1] / seconds[0]:.1f} times the speed of datasketch (target: 10 or more)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--items", type=int, default=100_000)
    parser.add_argument("--texts", type=Path)
    parser.add_argument("--only", choices=["crowds", "texts"])
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    if args.only != "texts":
        crowds(args.work, args.items)
    if args.texts and args.only != "crowds":
        texts(args.texts, args.work)


if __name__ == "__main__":
    main()
