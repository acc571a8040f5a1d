"""Identify music that was recorded with a phone, and place cues of about a second in their music.

QUERIES is the folder `queries` of github.com/Lutu-gl/AudioID-Retrieval: 20 excerpts of 10 s in cut_output,
and a recording of each in mobile_output.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import fpdb
from fpdb.media.decode import Recording

RATE = 11025


def read(folder):
    return {
        path.name.partition("_")[0]: Recording(path, RATE).read() for path in sorted(folder.glob("*.wav"))
    }


def cut(samples, start, seconds):
    return samples[round(start * RATE) :][: round(seconds * RATE)], RATE


def identify(db, tracks, recordings):
    db.add_many(list(tracks), [(samples, RATE) for samples in tracks.values()])
    for label, seconds, starts in ("whole recordings", 60, [0]), ("3 s of a recording", 3, [1, 4, 7]):
        count = Counter()
        for name, samples in recordings.items():
            for start in starts:
                found = [match.name for match in db.search(cut(samples, start, seconds))]
                count["right" if found == [name] else "wrong" if found else "missed"] += 1
        print(f"{label}: {count['right']} of {count.total()} right, {count['wrong']} wrong")


def place_cues(db, tracks):
    rng, count = np.random.default_rng(0), Counter()
    for name, samples in tracks.items():
        start = rng.uniform(1, 8)
        db.add(name, cut(samples, start, rng.uniform(0.9, 1.2)))
        for match in db.search((samples, RATE), k=None):
            if match.name == name:
                count.update(
                    found=1, at_speed_1=match.speed == 1, within_30_ms=abs(match.offset + start) < 0.03
                )
    print(f"{len(tracks)} cues:", dict(count))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("queries", type=Path)
    queries = parser.parse_args().queries
    tracks = read(queries / "cut_output")
    with tempfile.TemporaryDirectory() as folder:
        with fpdb.create(Path(folder, "tracks.fpdb"), fpdb.Audio()) as db:
            identify(db, tracks, read(queries / "mobile_output"))
        with fpdb.create(Path(folder, "cues.fpdb"), fpdb.Audio()) as db:
            place_cues(db, tracks)


if __name__ == "__main__":
    main()
