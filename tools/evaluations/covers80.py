"""Human covers: store the first 80 recordings of covers80 (Ellis, 2007), and search for the other 80.

LIST has a line for each of the 160 files, first the 80 to store and then their covers in the same order. Only
the last part of each line counts, and the files are looked for anywhere below FOLDER. The method was tuned on
the odd-numbered pairs, so the even-numbered ones are reported apart.

With --others, that many derived tracks are stored too. Each is as long as a recording, and is spliced from
passages of the 160. These are mirrored in pitch, so that they stay as tonal but are no longer the piece. A
scan would take minutes a query. It can be right only if the right piece passes the threshold and beats all
that the index found, so that upper bound is printed.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import fpdb
from tools.evaluations.covers import extracted
from tools.evaluations.covers_scale import derived

PAIRS = 80


def alone(db: fpdb.Database, piece: int, query: fpdb.Fingerprint) -> dict[str, bool]:
    ranked, answers = db.search(query, min_score=0), [match.name for match in db.search(query, k=2)]
    return {
        "ranked first": ranked[0].name == piece,
        "answered rightly": answers[:1] == [piece],
        "answered with the piece absent": any(name != piece for name in answers),
    }


def among_others(db: fpdb.Database, piece: int, query: fpdb.Fingerprint) -> dict[str, bool]:
    matches = db.search(query, k=2)
    rival = max((match.score for match in matches if match.name != piece), default=0)
    scanned = db.search(query, where={"piece": piece}, scan=True)
    return {
        "answered rightly": bool(matches) and matches[0].name == piece,
        "by a scan, at most": bool(scanned) and scanned[0].score > rival,
        "answered with the piece absent": rival > 0,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("list", type=Path)
    parser.add_argument("work", type=Path, help="keeps the fingerprints")
    parser.add_argument("--others", type=int, default=0)
    args = parser.parse_args()
    paths = {path.stem: path for path in args.folder.rglob("*.mp3")}
    lines = args.list.read_text().split()
    tracks = [
        extracted(paths[Path(line).name.removesuffix(".mp3")], fpdb.Covers(), args.work) for line in lines
    ]
    with tempfile.TemporaryDirectory(dir=args.work) as folder, fpdb.create(folder, fpdb.Covers()) as db:
        others = derived([(True, track) for track in tracks], args.others, seed=1, minutes=4)
        db.add_many(range(PAIRS, PAIRS + args.others), others, threads=1)
        db.add_many(range(PAIRS), tracks[:PAIRS], [{"piece": piece} for piece in range(PAIRS)])
        measure = among_others if args.others else alone
        outcomes = [measure(db, piece, query) for piece, query in enumerate(tracks[PAIRS:])]
    print(f"{f'{PAIRS + args.others:,} tracks':32}  odd  even  all")
    for outcome in outcomes[0]:
        odd, even = np.array([each[outcome] for each in outcomes]).reshape(-1, 2).sum(axis=0)
        print(f"{outcome:32}{odd:5}{even:6}{odd + even:5}")


if __name__ == "__main__":
    main()
