#!/usr/bin/env python3
"""What `duplicates` drops, among files of which it is known which are copies.

Usage: python -m tools.evaluations.duplicates MODE FOLDER [--originals N] [--seed N]

  photos      FOLDER has different photographs. Each of a sample gets some copies and some edits.
  audio       FOLDER has different music. Each of a sample gets copies and edits, and is spoken over.
  lookalikes  FOLDER is what datasets/make_lookalikes.py wrote.
  any         FOLDER is added as it is. Each dropped file is printed beside its keeper, to be looked at.

`audio` needs ffmpeg and `apt-get update`. All files get random dates, so that age tells nothing.
"""

import argparse
import csv
import hashlib
import io
import itertools
import os
import shutil
import subprocess
import tempfile
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
from PIL import Image, ImageDraw, ImageEnhance, ImageFilter, ImageFont, ImageOps

import fpdb
from fpdb.media.decode import Recording
from tools.evaluations.datasets import debian

Rng = np.random.Generator
Filter = Image.Resampling
Change = Callable[[Image.Image, Rng], Image.Image]
RATE = 44_100


def groups_of(kind: fpdb.Kind, *folders: Path) -> list[fpdb.Group]:
    with tempfile.TemporaryDirectory() as work, fpdb.create(Path(work, "db"), kind) as db:
        with warnings.catch_warnings(action="ignore"):
            db.add_files(folders, jobs=1)
        return db.duplicates(threads=1)


def report(kind: fpdb.Kind, folder: Path, rng: Rng) -> None:
    """The files are named NUMBER_CONDITION."""
    files = sorted(folder.iterdir())
    for path in files:
        os.utime(path, (time := rng.integers(10**9), time))
    groups = groups_of(kind, folder)
    dropped = {name for group in groups for name in group.drop}
    grouped = {name for group in groups for name in group.names}
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for path in files:
        condition = path.stem.partition("_")[2]
        for row in {condition, condition.split()[0] + ": all"} if " " in condition else [condition]:
            counts[row].update(files=1, grouped=str(path) in grouped, dropped=str(path) in dropped)
    print(f"{'':30}files grouped dropped")
    for condition, each in sorted(counts.items()):
        print(f"{condition:30}{each['files']:5}{each['grouped']:8}{each['dropped']:8}")
    mixed = sum(len(set(map(original_of, group.names))) > 1 for group in groups)
    print(f"Groups that mix originals: {mixed}")


def original_of(name: object) -> str:
    return Path(str(name)).name.partition("_")[0]


# Photographs


def scaled(least: float, most: float, *filters: Filter) -> Change:
    return lambda photo, rng: ImageOps.scale(photo, rng.uniform(least, most), Filter(rng.choice(filters)))


def forwarded(photo: Image.Image, rng: Rng) -> Image.Image:
    for _ in range(3):
        scaled(0.8, 0.98, Filter.BICUBIC)(photo, rng).save(
            coded := io.BytesIO(), "JPEG", quality=int(rng.integers(40, 80))
        )
        photo = Image.open(coded)
    return photo


def dated(photo: Image.Image, rng: Rng) -> Image.Image:
    place = tuple(rng.uniform(0.1, 0.7, 2) * photo.size)
    photo, font = photo.copy(), ImageFont.load_default(12)
    ImageDraw.Draw(photo).text(place, "14.07.98", "orange", font, stroke_width=1, stroke_fill="black")
    return photo


def retouched(photo: Image.Image, rng: Rng) -> Image.Image:
    """A spot of a twentieth of the width, near the middle, is covered with another part."""
    side, (left, top) = photo.width // 20, (rng.uniform(0.4, 0.6, 2) * photo.size).astype(int)
    photo = photo.copy()
    photo.paste(photo.crop((side, side, 2 * side, 2 * side)), (left, top))
    return photo


def unchanged(photo: Image.Image, _: Rng) -> Image.Image:
    return photo


# Each has a change, a suffix, and the range of its quality.
PHOTO_CHANGES: dict[str, tuple[Change, str, tuple[int, int]]] = {
    "copy recompressed": (unchanged, "jpg", (30, 90)),
    "copy resized": (scaled(0.3, 0.95, Filter.BILINEAR, Filter.BICUBIC, Filter.LANCZOS), "jpg", (50, 95)),
    "copy resized as PNG": (scaled(0.3, 0.95, Filter.HAMMING, Filter.LANCZOS), "png", (0, 0)),
    "copy as WebP": (unchanged, "webp", (50, 85)),
    "copy thumbnail": (lambda photo, _: ImageOps.contain(photo, (120, 120)), "jpg", (70, 90)),
    "copy forwarded": (forwarded, "jpg", (75, 90)),
    "crude resized": (scaled(0.3, 0.95, Filter.NEAREST, Filter.BOX), "jpg", (70, 95)),
    "inflated as PNG": (unchanged, "png", (0, 0)),
    "inflated to quality 100": (unchanged, "jpg", (100, 100)),
    "inflated by enlarging": (scaled(1.3, 2, Filter.BICUBIC, Filter.LANCZOS), "jpg", (85, 95)),
    "edit small date": (dated, "jpg", (75, 95)),
    "edit retouched": (retouched, "jpg", (75, 95)),
    "edit cropped by 2%": (
        lambda photo, _: ImageOps.crop(photo, max(photo.width // 100, 1)),
        "jpg",
        (75, 95),
    ),
    "edit 5% brighter": (lambda photo, _: ImageEnhance.Brightness(photo).enhance(1.05), "jpg", (75, 95)),
    "edit blurred": (lambda photo, _: photo.filter(ImageFilter.GaussianBlur(1.5)), "jpg", (75, 95)),
    "edit mirrored": (lambda photo, _: ImageOps.mirror(photo), "jpg", (75, 95)),
}


def photos(source: Path, folder: Path, originals: int, rng: Rng) -> None:
    paths = sorted(path for path in source.rglob("*") if path.suffix.lower() in (".jpg", ".jpeg"))
    copies = [condition for condition in PHOTO_CHANGES if condition.startswith("copy")]
    others = itertools.cycle([condition for condition in PHOTO_CHANGES if condition not in copies])
    for number, path in enumerate(rng.permutation(paths)[:originals]):
        shutil.copy(path, folder / f"{number}_original.jpg")
        photo = ImageOps.exif_transpose(Image.open(path)).convert("RGB")
        for condition in [*rng.choice(copies, 2, replace=False), next(others)]:
            change, suffix, (least, most) = PHOTO_CHANGES[condition]
            quality = int(rng.integers(least, most + 1))
            change(photo, rng).save(
                folder / f"{number}_{condition}.{suffix}", quality=quality, compress_level=1
            )
    report(fpdb.Images(), folder, rng)


def lookalikes(source: Path) -> None:
    with open(source / "truth.csv") as file:
        truth = {str(source.absolute() / row["clip"]): row["track"] for row in csv.DictReader(file)}
    groups = groups_of(fpdb.Images(), source / "library", source / "clips")
    right = wrong = 0
    for group in groups:
        for name, keeper in keepers(group).items():
            is_right = truth.get(name) == Path(keeper).name
            right, wrong = right + is_right, wrong + (not is_right)
    copies = sum(map(bool, truth.values()))
    unique = len(truth) - copies + len(os.listdir(source / "library"))
    print(f"Dropped: {right} of {copies} copies, and {wrong} of {unique} unique pictures.")


def keepers(group: fpdb.Group) -> dict[str, str]:
    ends = [(p.first, p.second)[::step] for p in group.pairs if p.grade != "related" for step in (1, -1)]
    return {str(name): str(other) for name, other in ends if name in group.drop and other in group.keep}


def any_files(source: Path) -> None:
    is_audio = any(source.rglob("*.wav"))
    groups = groups_of(fpdb.Audio() if is_audio else fpdb.Images(), source)
    digests = {
        str(p): hashlib.sha256(p.read_bytes()).digest() for p in source.absolute().rglob("*") if p.is_file()
    }
    by_digest = defaultdict(list)
    for name, digest in digests.items():
        by_digest[digest].append(name)
    identical = [pair for names in by_digest.values() for pair in itertools.combinations(names, 2)]
    number_of = {name: number for number, group in enumerate(groups) for name in group.names}
    found = sum(number_of.get(first, -1) == number_of.get(second) for first, second in identical)
    print(f"{len(digests):,} files, of which {len(number_of):,} are in groups.")
    print(f"{found} of {len(identical)} identical pairs are found.")
    dropped = {name: keeper for group in groups for name, keeper in keepers(group).items()}
    others = {name: keeper for name, keeper in dropped.items() if digests[name] != digests[keeper]}
    print(f"{len(dropped)} are dropped, of which {len(others)} are not identical to their keeper:")
    for name, keeper in others.items():
        print(f"  {name}  for  {keeper}")


# Audio

ENCODINGS = {
    "copy MP3 at 192k.mp3": "-b:a 192k",
    "copy MP3 at 64k.mp3": "-b:a 64k -ac 1",
    "copy AAC at 128k.m4a": "-b:a 128k",
    "copy Opus at 96k.opus": "-b:a 96k",
    "copy Vorbis at q3.ogg": "-q:a 3",
    "copy delayed.mp3": "-af adelay=1023:all=1",
}


def ffmpeg(*arguments: object) -> bytes:
    return subprocess.check_output(["ffmpeg", "-v", "error", "-nostdin", *map(str, arguments)])


def audio(source: Path, folder: Path, originals: int, rng: Rng) -> None:
    prompts = [
        path for path in debian.files("asterisk-core-sounds-en-wav", ".wav") if path.stat().st_size > 30_000
    ]
    unused = itertools.cycle(rng.permutation(prompts))

    def spoken_over(music: np.ndarray, decibels: float) -> np.ndarray:
        voice = np.empty(0)
        while len(voice) < len(music):
            voice = np.append(voice, Recording(next(unused), RATE).read())
        return music + voice[: len(music)] * music.std() / voice[: len(music)].std() / 10 ** (decibels / 20)

    def saved(path: Path, samples: np.ndarray) -> None:
        soundfile.write(path, 0.7 * samples / np.abs(samples).max(), RATE)

    tracks = sorted(path for path in source.rglob("*") if path.suffix in (".ogg", ".opus", ".mp3", ".flac"))
    (versions := folder / "versions").mkdir()
    (episodes := folder / "episodes").mkdir()
    for number, path in enumerate(rng.permutation(tracks)[:originals]):
        decoded = ffmpeg("-ss", 8, "-t", 20, "-i", path, "-f", "f32le", "-ac", 1, "-ar", RATE, "-")
        music = np.frombuffer(decoded, np.float32)
        saved(original := versions / f"{number}_original.wav", music)
        outputs = [
            word
            for name, options in ENCODINGS.items()
            for word in (*options.split(), versions / f"{number}_{name}")
        ]
        ffmpeg("-i", original, *outputs)
        before, middle, after = np.split(music, [9 * RATE, 10 * RATE])
        edits = {"muted word": middle * (np.arange(RATE) > RATE / 4)}
        edits |= {f"word {down} dB down": spoken_over(middle, down) for down in (12, 20)}
        for condition, edited in edits.items():
            saved(folder / "edit.wav", np.concatenate([before, edited, after]))
            output = versions / f"{number}_edit {condition}.mp3"
            ffmpeg("-i", folder / "edit.wav", "-b:a", "128k", output)
        for episode in range(3):
            lead = np.zeros(rng.integers(RATE))
            saved(episodes / f"{number}_{episode}.wav", np.append(lead, spoken_over(music[: 12 * RATE], 6)))
    report(fpdb.Audio(), versions, rng)
    pairs = [pair for group in groups_of(fpdb.Audio(), episodes) for pair in group.pairs]
    right = sum(original_of(pair.first) == original_of(pair.second) for pair in pairs)
    print(f"Intros under two voices 6 dB down: {right} of {len(os.listdir(episodes))} pairs are found.")
    print(f"{len(pairs) - right} other pairs are found, by a prompt that was used twice or by mistake.")
    print(f"{sum(pair.grade != 'related' for pair in pairs)} are graded as copies.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("mode", choices=["photos", "audio", "lookalikes", "any"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--originals", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    if args.mode in ("lookalikes", "any"):
        (lookalikes if args.mode == "lookalikes" else any_files)(args.folder)
        return
    with tempfile.TemporaryDirectory() as work:
        evaluate = photos if args.mode == "photos" else audio
        evaluate(args.folder, Path(work), args.originals, np.random.default_rng(args.seed))


if __name__ == "__main__":
    main()
