#!/usr/bin/env python3
"""Search the MIDI covers among many derived tracks, and set the index beside a scan.

A derived track is a minute of chroma, spliced from passages of 8 to 20 seconds of their library. Each
passage gets a random key and tempo, and half run backwards. Passages of the MIDI pieces, and half of the
others, are mirrored in pitch: major becomes minor, so they stay as tonal but are no longer the piece.

Aligning every track in twelve keys would take minutes a query. A scan can be right only if the right piece
passes the threshold and beats all that the index found, so that upper bound is what the table gives.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

import fpdb
from fpdb.kinds.covers.chroma import FRAMES_PER_SECOND, Chroma
from tools.evaluations.covers import Clip, clips, library


def derived(
    real: list[tuple[bool, fpdb.Fingerprint]], count: int, seed: int, minutes: float = 1
) -> Iterator[fpdb.Fingerprint]:
    """Each real track comes with whether it is a piece that will be searched for."""
    rng = np.random.default_rng(seed)
    sources = [(is_piece, Chroma.from_bytes(each.data).frames) for is_piece, each in real]
    length, form = round(60 * minutes * FRAMES_PER_SECOND), real[0][1].format
    for _ in range(count):
        passages: list[np.ndarray] = []
        while sum(map(len, passages)) < length:
            is_piece, frames = sources[rng.integers(len(sources))]
            taken = np.arange(rng.uniform(8, 20) * FRAMES_PER_SECOND) * 2 ** rng.uniform(-0.5, 0.5)
            start = rng.uniform(0, max(len(frames) - taken[-1], 0))
            passage = np.roll(frames[(start + taken).astype(int) % len(frames)], rng.integers(12), axis=1)
            passages.append(passage[:: rng.choice([1, -1]), :: -1 if is_piece else rng.choice([1, -1])])
        yield fpdb.Fingerprint(bytes(Chroma(np.concatenate(passages)[:length])), form)


def prepared(path: Path, real: dict[str, fpdb.Fingerprint], tracks: int, seed: int) -> fpdb.Database:
    db = fpdb.create(path, fpdb.Covers(), exist_ok=True)
    db.reindex(fpdb.Covers())  # in case the defaults have changed
    if not len(db):
        db.add_many(real, real.values(), [{"name": name} for name in real])
    sources = [(name.startswith("piece"), each) for name, each in real.items()]
    missing = islice(derived(sources, tracks - len(real), seed), len(db) - len(real), None)
    if len(db) < tracks:
        db.add_many(range(len(db), tracks), missing, threads=1)
    return db


def outcome(large: fpdb.Database, alone: fpdb.Database, clip: Clip) -> list[float]:
    began = time.process_time()
    plan = large.explain(clip.fingerprint)
    seconds = time.process_time() - began
    matches = large.search(clip.fingerprint, k=2)
    rival = max((match.score for match in matches if match.name != clip.track), default=0)
    least = max(plan["min_score"], rival)
    scan = alone.search(clip.fingerprint, where={"name": clip.track}, scan=True, min_score=least)
    right = bool(matches) and matches[0].name == clip.track
    return [right, bool(scan), rival > 0, plan["candidates"] / len(large), 1000 * seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path, help="keeps the fingerprints and the databases")
    parser.add_argument("--tracks", type=int, default=30_000)
    parser.add_argument("--every", type=int, default=1, help="search only every so-manyth clip")
    parser.add_argument("--clips", type=Path, help="take the clips from this folder's truth.csv")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    real = library(args.data, fpdb.Covers(), args.folder)
    outcomes = defaultdict(list)
    with (
        prepared(args.folder / f"{args.tracks}-{args.seed}.fpdb", real, args.tracks, args.seed) as large,
        prepared(args.folder / "real.fpdb", real, 0, args.seed) as alone,
    ):
        print(f"{len(large):,} tracks")
        for clip in clips(args.clips or args.data, fpdb.Covers(), args.folder)[:: args.every]:
            outcomes[clip.condition].append(outcome(large, alone, clip))
    outcomes["all"] = [row for rows in outcomes.values() for row in rows]
    print(f"{'condition':10} clips    index  scan at most  others matched  compared  ms a query")
    for condition, rows in outcomes.items():
        right, scan, others, compared, ms = np.mean(rows, axis=0)
        print(f"{condition:10}{len(rows):6}{right:9.1%}{scan:14.1%}{others:16.1%}{compared:10.2%}{ms:12.0f}")


if __name__ == "__main__":
    main()
