#!/usr/bin/env python3
"""The table of Baluja, Covell and Ioffe: random groups of permutations beside the three greedy procedures.

Usage: python -m tools.papers.grouping EVALUATION [--train N] [--stored N] [--queries N] [--key-hashes B ...]

EVALUATION comes from make_images.py. Groups are learned from one half of its library and measured on the
other, each filled up with pictures derived from that half. The queries are real pictures of the second half
under the paper's kinds of damage. As in the paper, the item with most votes wins, unverified.
"""

import argparse
import sys
from collections.abc import Iterable, Iterator
from itertools import chain, cycle
from pathlib import Path

import numpy as np
from PIL import Image

import fpdb
from fpdb.index import minhash
from fpdb.index.grouping import PROCEDURES
from fpdb.kinds.images.pictures import read_picture, turned
from fpdb.kinds.images.thumbnails import DETAIL_SIDE, WHOLE, cut
from fpdb.store import Rows

DAMAGE = ["noise", "recolour", "caption", "blur", "sharpen", "aspect", "mixed"]
KIND = fpdb.Images()

Channels = list[minhash.Channel]


def channels(thumbnails: Iterable[np.ndarray]) -> Channels:
    return list(KIND._channels(Rows.of([each.tobytes() for each in thumbnails])))


def thumbnail(picture: Path | Image.Image) -> np.ndarray:
    return cut(read_picture(picture).resized(DETAIL_SIDE), [WHOLE])


def derived(sources: list[Path], count: int) -> Iterator[np.ndarray]:
    """Thumbnails, each of a turned detail of one picture with a fainter one laid over it."""
    rng = np.random.default_rng(0)
    pictures = [read_picture(path).resized(96) for path in sources]

    def details() -> np.ndarray:
        sizes = rng.uniform(0.35, 0.7, (10, 2))
        corners = rng.uniform(0, 1 - sizes)
        thumbnails = cut(pictures[rng.integers(len(pictures))], np.hstack([corners, corners + sizes]))
        return np.array([turned(each, rng.integers(1, 9)) for each in thumbnails], np.uint16)

    for start in range(0, count, 1000):
        strong = np.concatenate([details() for _ in range(100)])
        faint = strong[rng.permutation(len(strong))]
        yield from ((3 * strong + faint) // 4).astype(np.uint8)[: count - start]


def filled_up(paths: list[Path], total: int) -> Channels:
    return channels(chain(map(thumbnail, paths), derived(paths, total - len(paths))))


def damaged(paths: list[Path]) -> Iterator[Image.Image]:
    sys.path.append(str(Path(__file__).parents[1] / "evaluations" / "datasets"))
    from make_images import CONDITIONS

    rng = np.random.default_rng(0)
    for path, damage in zip(paths, cycle(DAMAGE)):
        yield CONDITIONS[damage](Image.open(path), rng)


def measure(stored: Channels, queries: Channels, answers: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The percentage correct, with ties shared out, the max occupancy and the elements returned."""
    keys, probes = minhash.keys_of(stored, groups), minhash.keys_of(queries, groups)
    tables = np.arange(keys.shape[1]) << 32
    entries = np.where(keys, keys + tables, -1).ravel()
    order = entries.argsort()
    entries, owners = entries[order], order // len(tables)
    right = 0.0
    for probe, answer in zip(probes + tables, answers, strict=True):
        lists = map(slice, entries.searchsorted(probe), entries.searchsorted(probe, "right"))
        items, votes = np.unique_counts(np.concatenate([owners[each] for each in lists]))
        winners = items[votes == votes.max(initial=0)]
        right += 1 / len(winners) if answer in winners else 0
    costs = minhash.max_occupancy(keys), minhash.elements_returned(keys, probes)
    return np.array([100 * right / len(answers), *costs])


def permutations(count: int, seed: int) -> np.ndarray:
    return np.frombuffer(minhash.random_permutations(5 * count, seed), np.uint32).reshape(5, count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("evaluation", type=Path)
    parser.add_argument("--train", type=int, default=10_000)
    parser.add_argument("--stored", type=int, default=50_000)
    parser.add_argument("--queries", type=int, default=3000)
    parser.add_argument("--key-hashes", type=int, nargs="+", default=range(3, 9))
    parser.add_argument("--paper-pool", action="store_true", help="group all of 100, not the best as in tune")
    parser.add_argument("--draws", type=int, default=3, help="random groupings to average")
    args = parser.parse_args()
    library = sorted((args.evaluation / "library").iterdir())
    train, real = filled_up(library[::2], args.train), library[1::2]
    answers = np.arange(args.queries) % len(real)
    queries = channels(map(thumbnail, damaged([real[number] for number in answers])))
    evaluation = filled_up(real, args.stored), queries, answers

    print(" B  groups  correct %    max occupancy   elements returned")
    for length in args.key_hashes:
        hashes = KIND.tables * length
        draws = [permutations(hashes, seed).reshape(5, KIND.tables, length) for seed in range(args.draws)]
        results = {"random": np.mean([measure(*evaluation, groups) for groups in draws], axis=0)}
        drawn, kept = (100, 100) if args.paper_pool else (2 * hashes, hashes * 3 // 2)
        pools = [minhash.Pool(*pair, kept) for pair in zip(train, permutations(drawn, 0), strict=True)]
        for procedure in PROCEDURES:
            groups = np.stack([pool.groups(KIND.tables, length, procedure) for pool in pools])
            results[procedure] = measure(*evaluation, groups)
        for name, (correct, occupancy, returned) in results.items():
            change = results[name] / results["random"] - 1
            costs = f"{occupancy:10.1f} {change[1]:+6.0%} {returned:12.1f} {change[2]:+6.0%}"
            print(f"{length:2}  {name:7}{correct:10.1f}{costs}", flush=True)


if __name__ == "__main__":
    main()
