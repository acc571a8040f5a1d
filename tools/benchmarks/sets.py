#!/usr/bin/env python3
"""Sets beside datasketch and rensa, each on one thread.

Usage: benchmark_sets.py WORK [--sets N] [--tokens N]

Every set is signed, added and searched for, as a copy that is just at the threshold of 0.5. fpdb commits to a
database in WORK and verifies what it finds; datasketch keeps its index in memory and does not verify.
"""

import argparse
import gc
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import datasketch
import rensa

import fpdb

Sets = list[list[bytes]]


def with_fpdb(sets: Sets, queries: Sets, work: Path) -> list[list[int]]:
    with tempfile.TemporaryDirectory(dir=work) as folder, fpdb.create(Path(folder, "db"), fpdb.Sets()) as db:
        db.add_many(range(len(sets)), sets, threads=1)
        return [[match.name for match in found] for found in db.search_many(queries, k=None, threads=1)]


def with_datasketch(sets: Sets, queries: Sets) -> list[list[int]]:
    index = datasketch.MinHashLSH(threshold=0.5, num_perm=128)
    with index.insertion_session() as session:
        for name, signature in enumerate(datasketch.MinHash.generator(sets, num_perm=128)):
            session.insert(name, signature)
    return [index.query(signature) for signature in datasketch.MinHash.generator(queries, num_perm=128)]


def sign_with_fpdb(sets: Sets) -> None:
    kind = fpdb.Sets(keep_tokens=False)
    for tokens in sets:
        kind.fingerprint(tokens)


def sign_with_rensa(sets: Sets) -> None:
    for tokens in sets:
        rensa.RMinHash(128, 42).update(tokens)


def timed(work: Callable[..., object], *arguments: object) -> tuple[float, object]:
    started = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - started, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--sets", type=int, default=100_000)
    parser.add_argument("--tokens", type=int, default=200)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    rng, changed = random.Random(0), args.tokens // 3

    def words(count: int) -> list[bytes]:
        return [b"%x" % rng.getrandbits(36) for _ in range(count)]

    gc.disable()  # or whoever allocates first pays for walking over the test data
    sets = [words(args.tokens) for _ in range(args.sets)]
    queries = [tokens[changed:] + words(changed) for tokens in sets]
    gc.freeze()
    gc.enable()

    print("Signing, adding and searching")
    runs = {
        "fpdb": timed(with_fpdb, sets, queries, args.work),
        "datasketch": timed(with_datasketch, sets, queries),
    }
    for name, (seconds, answers) in runs.items():
        recall = sum(number in found for number, found in enumerate(answers)) / len(answers)
        print(f"  {name:14}{seconds:8.2f} s{seconds / runs['fpdb'][0]:7.1f} x   found {recall:.1%}")

    print("Signing with 128 hashes, best of 3")
    signers = {
        "fpdb": sign_with_fpdb,
        "rensa": sign_with_rensa,
        "rensa, in bulk": lambda sets: rensa.RMinHash.digest_matrix_from_token_sets(sets, 128, 42),
    }
    for what, data in {"bytes": sets, "str": [[*map(bytes.decode, tokens)] for tokens in sets]}.items():
        for name, sign in signers.items():
            seconds = min(timed(sign, data)[0] for _ in range(3))
            print(f"  {name:16}{what:6}{1e6 * seconds / len(sets):7.2f} us a set")


if __name__ == "__main__":
    main()
