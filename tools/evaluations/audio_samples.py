"""Find re-encoded copies of short samples: drums, notes, words and bird calls.

SAMPLES is a folder of WAV files, such as a clone of github.com/tidalcycles/Dirt-Samples. WORK keeps the
copies and the databases. A copy is right if its best match is its original, or a file with the same samples.
Then every second folder is stored alone, and the copies from the other folders should match nothing.
"""

import argparse
import hashlib
import shutil
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

import fpdb
from fpdb.media.decode import Recording


class Encoding(NamedTuple):
    suffix: str
    codec: str
    bit_rate: int
    rate: int
    every: int
    """One sample in this many is encoded."""
    gain: float = 1.0
    delay: float = 0.0


ENCODINGS = {
    "mp3-128k": Encoding(".mp3", "libmp3lame", 128_000, 44100, 1),
    "aac-96k-quiet-late": Encoding(".aac", "aac", 96_000, 48000, 8, gain=0.25, delay=0.137),
    "opus-64k": Encoding(".opus", "libopus", 64_000, 48000, 8),
    "mp3-48k-22kHz": Encoding(".mp3", "libmp3lame", 48_000, 22050, 8),
}
LENGTHS = {"under 0.1 s": 0.1, "0.1 to 0.8 s": 0.8, "longer": np.inf}


def encode(original, copy, encoding):
    samples = Recording(original, encoding.rate).read() * np.float32(encoding.gain)
    samples = np.pad(samples, (round(encoding.delay * encoding.rate), 0))
    copy.parent.mkdir(parents=True, exist_ok=True)
    with av.open(copy, "w") as media:
        stream = media.add_stream(encoding.codec, encoding.rate, layout="mono", bit_rate=encoding.bit_rate)
        frame = av.AudioFrame.from_ndarray(samples[None], "flt", "mono")
        frame.sample_rate, frame.pts = encoding.rate, 0
        media.mux(stream.encode(frame))
        media.mux(stream.encode(None))


def copies_of(names, samples, work, label):
    encoding = ENCODINGS[label]
    for name in names[:: encoding.every]:
        if not (copy := work / label / (name + encoding.suffix)).exists():
            encode(samples / name, copy, encoding)
        yield name, copy


def search(db, copy):
    try:
        return db.search(copy)
    except (
        fpdb.errors.InvalidValueError
    ):  # The encoder wrote nothing, as for a sample that is far shorter than a frame.
        return []


def stored(path, fingerprints):
    shutil.rmtree(path, ignore_errors=True)
    db = fpdb.create(path, fpdb.Audio())
    db.add_many(list(fingerprints), list(fingerprints.values()))
    return db


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--list", action="store_true", help="print each wrong or missing answer")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    paths = (
        path for path in args.samples.glob("*/*") if path.suffix.lower() == ".wav" and path.stat().st_size
    )
    names = sorted(path.relative_to(args.samples).as_posix() for path in paths)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        fingerprints = {name: fpdb.Audio().fingerprint(args.samples / name) for name in names}
    unfindable = sum("no search will find it" in str(each.message) for each in warned)
    print(f"{len(names)} samples, of which {unfindable} were warned of as not to be found")
    warnings.simplefilter("ignore")
    sound = {name: hashlib.sha1(Recording(args.samples / name, 8000).read()).digest() for name in names}

    with stored(args.work / "all.fpdb", fingerprints) as db:
        for label in ENCODINGS:
            counts = {length: Counter() for length in [*LENGTHS, "all"]}
            for name, copy in copies_of(names, args.samples, args.work, label):
                found = [match.name for match in search(db, copy)]
                verdict = "missed" if not found else "right" if sound[found[0]] == sound[name] else "wrong"
                seconds = fingerprints[name].facts["duration"]
                for length in next(each for each in LENGTHS if seconds < LENGTHS[each]), "all":
                    counts[length][verdict] += 1
                if args.list and verdict != "right":
                    print(f"  {verdict:7}{name} ({seconds} s)", *found[:1])
            for length, count in counts.items():
                share = count["right"] / max(count.total(), 1)
                print(f"{label:20}{length:14}{share:7.1%} right of {count.total():5}  {dict(count)}")

    folders = sorted({name.partition("/")[0] for name in names})[::2]
    half = {name: fingerprints[name] for name in names if name.partition("/")[0] in folders}
    known = {sound[name] for name in half}
    absent = [name for name in names if sound[name] not in known]
    with stored(args.work / "half.fpdb", half) as db:
        answers = {
            name: search(db, copy) for name, copy in copies_of(absent, args.samples, args.work, "mp3-128k")
        }
    matched = {name: matches[0] for name, matches in answers.items() if matches}
    print(f"{len(matched)} of {len(absent)} samples from folders that are not stored matched")
    for name, match in matched.items() if args.list else ():
        print(f"  {name} {match.name} {match.score:.2f}")


if __name__ == "__main__":
    main()
