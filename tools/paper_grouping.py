#!/usr/bin/env python3
"""The table of Baluja, Covell and Ioffe: random groups of permutations beside the three greedy procedures.

Usage: paper_grouping.py TRIAL [--train N] [--stored N] [--key-hashes B ...] [--paper-pool] [--draws N]

TRIAL comes from trials/make_images.py. Groups are learned from one half of its library and measured on the
other, each filled up with pictures derived from that half. The queries are the trial's copies of the second
half under the paper's kinds of damage. As in the paper, the item with most votes wins, unverified.
"""

import argparse
from itertools import chain
from pathlib import Path

import numpy as np
from derived_pictures import derived, truth

import fpdb
from fpdb.index import minhash
from fpdb.index.grouping import PROCEDURES
from fpdb.store import Rows

DAMAGE = {"noise", "recolour", "caption", "blur", "sharpen", "aspect", "mixed"}
KIND = fpdb.Images()


def channels(paths: list[Path], total: int = 0) -> list[minhash.Channel]:
    more = derived(paths, total - len(paths), seed=0) if total > len(paths) else []
    fingerprints = chain(map(KIND.fingerprint, paths), chain.from_iterable(more))
    return list(KIND._channels(Rows.of([each.data[: KIND._stride] for each in fingerprints])))


def measure(
    stored: list, queries: list, answers: list[int], groups: np.ndarray
) -> tuple[float, float, float]:
    keys, probes = minhash.keys_of(stored, groups), minhash.keys_of(queries, groups)
    right = 0
    for probe, answer in zip(probes, answers, strict=True):
        votes = np.bincount(
            np.flatnonzero(keys == np.where(probe, probe, 2**31)) // len(probe), minlength=len(keys)
        )
        right += (votes[answer] == votes.max() > 0) / np.count_nonzero(votes == votes.max())
    return 100 * right / len(answers), minhash.max_occupancy(keys), minhash.elements_returned(keys, probes)


def permutations(count: int, seed: int) -> np.ndarray:
    return np.frombuffer(minhash.random_permutations(5 * count, seed), np.uint32).reshape(5, count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", type=Path)
    parser.add_argument("--train", type=int, default=10_000)
    parser.add_argument("--stored", type=int, default=50_000)
    parser.add_argument("--key-hashes", type=int, nargs="+", default=range(3, 9))
    parser.add_argument("--paper-pool", action="store_true", help="group all of 100, not as tune does")
    parser.add_argument("--draws", type=int, default=3, help="random groupings to average")
    args = parser.parse_args()
    library = sorted((args.trial / "library").iterdir())
    numbers = {path.name: number for number, path in enumerate(library[1::2])}
    rows = [row for row in truth(args.trial) if row["track"] in numbers and row["condition"] in DAMAGE]
    train, stored = channels(library[::2], args.train), channels(library[1::2], args.stored)
    trial = (
        stored,
        channels([args.trial / row["clip"] for row in rows]),
        [numbers[row["track"]] for row in rows],
    )

    print(f"{len(rows)} queries\n B  groups  correct %   max occupancy   elements returned")
    for length in args.key_hashes:
        shape = 5, KIND.tables, length
        draws = [permutations(KIND.tables * length, seed).reshape(shape) for seed in range(args.draws)]
        results = {"random": np.mean([measure(*trial, groups) for groups in draws], axis=0)}
        hashes = KIND.tables * length
        drawn, size = (
            (permutations(100, 0), 100) if args.paper_pool else (permutations(2 * hashes, 0), hashes * 3 // 2)
        )
        pools = [minhash.Pool(*pair, size) for pair in zip(train, drawn, strict=True)]
        for procedure in PROCEDURES:
            groups = np.stack([pool.groups(KIND.tables, length, procedure) for pool in pools])
            results[procedure] = np.array(measure(*trial, groups))
        for name, (correct, occupancy, returned) in results.items():
            change = results[name] / results["random"] - 1
            costs = f"{occupancy:9.1f} {change[1]:+6.0%} {returned:12.1f} {change[2]:+6.0%}"
            print(f"{length:2}  {name:7}{correct:10.1f}{costs}", flush=True)


if __name__ == "__main__":
    main()
