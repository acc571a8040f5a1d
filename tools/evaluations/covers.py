#!/usr/bin/env python3
"""The comparison of Yu et al. on covers rendered from MIDI, with our default beside it.

A clip has one right piece, so as in the paper one result is asked for. Recall is the share of clips that get
the right piece, precision the share of answers that are right, and cost the share of the library compared.
"""

import argparse
import csv
import hashlib
import pickle
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fpdb
from fpdb.kinds.covers.chroma import FRAMING, PAPER_FRAMING, peaks
from fpdb.kinds.covers.histogram import fold
from fpdb.media.decode import Recording
from fpdb.reading import prepared

PARTS = ("default", "paper", "adding")
RANK_SUMS = [15, 17, 20, 25, 30, 35, 40, 50, 65]
PIANO = range(21, 109)


class Clip(NamedTuple):
    condition: str
    track: str
    fingerprint: Any


class Result(NamedTuple):
    answer: str | int | None
    cost: float


class PitchHistogram:
    """The paper's baseline: how often each of the piano's 88 notes is the strongest of a frame."""

    def __repr__(self) -> str:
        return "PitchHistogram()"

    def fingerprint(self, path: Path) -> np.ndarray:
        counts = np.zeros(len(PIANO))
        for found in peaks(Recording(path, PAPER_FRAMING.rate), PAPER_FRAMING):
            keys = np.rint(found.note).astype(int) - PIANO.start
            on_piano = (keys >= 0) & (keys < len(PIANO))
            bands = found.add_up(keys * on_piano, found.amplitude**2 * on_piano, len(PIANO))
            counts += np.bincount(bands.argmax(axis=1)[bands.any(axis=1)], minlength=len(PIANO))
        return counts / max(np.linalg.norm(counts), 1)


def extracted(path: Path, kind: Any, folder: Path) -> Any:
    identity = f"{path.resolve()} {path.stat().st_mtime_ns} {getattr(kind, 'method', kind)}"
    kept = folder / "fingerprints" / hashlib.sha256(identity.encode()).hexdigest()
    if not kept.exists():
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_bytes(pickle.dumps(kind.fingerprint(path)))
    return pickle.loads(kept.read_bytes())


def library(data: Path, kind: Any, folder: Path) -> dict[str, Any]:
    return {path.name: extracted(path, kind, folder) for path in sorted((data / "library").iterdir())}


def clips(data: Path, kind: Any, folder: Path) -> list[Clip]:
    with open(data / "truth.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    return [Clip(row["condition"], row["track"], extracted(data / row["clip"], kind, folder)) for row in rows]


def searched(db: fpdb.Database, fingerprint: fpdb.Fingerprint, **options: Any) -> Result:
    matches = db.search(fingerprint, **options)
    cost = db.explain(fingerprint, **options)["candidates"] / len(db)
    return Result(matches[0].name if matches else None, cost)


def report(label: str, queries: list[Clip], search: Callable[[Any], Result]) -> tuple[float, float]:
    """Print a row of the table, and return its recall and cost."""
    results = [search(clip.fingerprint) for clip in queries]
    right = np.array([result.answer == clip.track for result, clip in zip(results, queries, strict=True)])
    recall, precision = right.mean(), right.sum() / max(sum(each.answer is not None for each in results), 1)
    cost = np.mean([result.cost for result in results])
    conditions = np.array([clip.condition for clip in queries])
    shares = [right[conditions == condition].mean() for condition in dict.fromkeys(conditions)]
    shares += [recall, precision, 2 * recall * precision / max(recall + precision, 1e-9), cost]
    print(f"{label:28}" + "".join(f"{share:10.1%}" for share in shares), flush=True)
    return recall, cost


def why_one_table_loses(tracks: dict[str, fpdb.Fingerprint], queries: list[Clip]) -> None:
    def histogram(fingerprint: fpdb.Fingerprint) -> np.ndarray:
        return fold(np.frombuffer(fingerprint.data, "<u8").astype(float))

    sums, gaps, changes = [], [], []
    for clip in queries:
        asked, stored = (each / each.sum() for each in map(histogram, (clip.fingerprint, tracks[clip.track])))
        largest = np.argsort(-stored)
        sums.append((np.argsort(np.argsort(-asked)) + 1)[largest[:5]].sum())
        gaps.append(1 - stored[largest[5]] / stored[largest[4]])
        changes.append(np.median(np.abs(asked[largest[:6]] / stored[largest[:6]] - 1)))
    print(
        f"\nIn {queries[0].condition}, a piece's fifth bin leads its sixth by {np.median(gaps):.0%}, and the "
        f"cover changes such bins by {np.median(changes):.0%} (medians).\nThe ranks of the piece's key add "
        f"up to over 25 in {np.mean(np.array(sums) > 25):.0%} of the covers."
    )


def cost_of_adding(paths: list[Path], scratch: Path) -> float:
    """The processor time of adding the files, as a multiple of that of decoding them."""
    decoding = adding = 0.0
    with fpdb.create(scratch / "timed", fpdb.Covers()) as db:
        for path in paths:
            began = time.process_time()
            Recording(path, FRAMING.rate).read()
            decoded = time.process_time()
            db.add(path.name, path)
            decoding, adding = decoding + decoded - began, adding + time.process_time() - decoded
    return adding / decoding


def plot(curve: list[tuple[float, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(6, 4), layout="constrained").subplots()
    axes.plot(RANK_SUMS, curve, marker="o", label=["recall", "share of the library compared"])
    axes.set(xlabel="rank-sum limit", ylim=(0, 1), title="MPH with OS-LSH (k = 5, n = 15)")
    axes.legend()
    axes.figure.savefig(path)


def default_method(scratch: Path, tracks: dict[str, fpdb.Fingerprint], queries: list[Clip]) -> None:
    """A second match is what the clip would get if its own piece were not stored."""
    others = []

    def search(fingerprint: fpdb.Fingerprint) -> Result:
        with db._view() as view:
            (query,) = prepared(db.kind, [fingerprint], {})
            answer = db.kind._method().search(view, query, 2)
            others.append([view.name(hit.item) for hit in sorted(answer.hits, key=lambda hit: -hit.score)])
        return Result(next(iter(others[-1]), None), answer.compared / len(db))

    with fpdb.create(scratch / "default", fpdb.Covers()) as db:
        db.add_many(tracks, tracks.values(), threads=1)
        report("default", queries, search)
    answered = sum(bool(set(names) - {clip.track}) for names, clip in zip(others, queries, strict=True))
    print(f"Without its own piece, {answered} of {len(queries)} clips would get an answer.")


def baseline(tracks: dict[str, np.ndarray], queries: list[Clip]) -> None:
    names, stored = list(tracks), np.stack(list(tracks.values()))
    report("pitch histogram, scan", queries, lambda asked: Result(names[np.argmax(stored @ asked)], 1))


def paper_method(
    scratch: Path, tracks: dict[str, fpdb.Fingerprint], queries: list[Clip]
) -> list[tuple[float, float]]:
    """Returns the recall and the cost at each rank-sum limit."""
    with fpdb.create(scratch / "paper", fpdb.Covers("paper")) as db:
        db.add_many(tracks, tracks.values())
        report("MPH, scan", queries, partial(searched, db, scan=True))
        report("MPH, scan in twelve keys", queries, partial(searched, db, scan=True, transpose=True))
        db.reindex(fpdb.Covers("paper", bins=144))
        report("MPH of 144 bins, scan", queries, partial(searched, db, scan=True))
        curve = []
        for limit in RANK_SUMS:
            db.reindex(fpdb.Covers("paper", rank_sum=limit))
            label = f"MPH, OS-LSH {limit}" + " (published)" * (limit == 25)
            curve.append(report(label, queries, partial(searched, db)))
    why_one_table_loses(tracks, [clip for clip in queries if clip.condition == queries[0].condition])
    return curve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path, help="keeps the fingerprints")
    parser.add_argument("--clips", type=Path, help="take the clips from this folder's truth.csv")
    parser.add_argument("--plot", type=Path, help="draw recall against the rank-sum limit")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    args = parser.parse_args()

    def load(kind: Any) -> tuple[dict[str, Any], list[Clip]]:
        return library(args.data, kind, args.folder), clips(args.clips or args.data, kind, args.folder)

    tracks, queries = load(fpdb.Covers())
    columns = [*dict.fromkeys(clip.condition for clip in queries), "recall", "precision", "F", "cost"]
    print(f"{len(tracks)} tracks, {len(queries)} clips".ljust(28) + "".join(f"{c:>10}" for c in columns))
    with tempfile.TemporaryDirectory() as scratch:
        if "default" in args.parts:
            default_method(Path(scratch), tracks, queries)
        if "paper" in args.parts:
            baseline(*load(PitchHistogram()))
            curve = paper_method(Path(scratch), *load(fpdb.Covers("paper")))
            if args.plot:
                plot(curve, args.plot)
        if "adding" in args.parts:
            for label, is_piece in (("MIDI pieces (FLAC)", True), ("recordings", False)):
                paths = [
                    args.data / "library" / name for name in tracks if name.startswith("piece") == is_piece
                ]
                ratio = cost_of_adding(paths[::8], Path(tempfile.mkdtemp(dir=scratch)))
                print(f"Adding {label} takes {ratio:.2f} times the processor time of decoding them.")


if __name__ == "__main__":
    main()
