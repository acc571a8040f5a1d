"""Monitor adverts that are made of library music and synthetic voices, and adverts that only resemble them.

Usage: python -m tools.evaluations.adverts LIBRARY [--adverts 20] [--seed 1]      Needs ffmpeg with flite.

An advert lasts 20 s. Its voice is 3 to 12 dB louder than its music, and every second one has 3 s of music
alone at each end. It is stored with a version whose last words differ, and with a cut of its first 10 s.
Each condition is one broadcast, coded as 64 kbit/s MP3.
"""

import argparse
import io
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import soxr

import fpdb

RATE, SECONDS, PAUSE = 8000, 20, 3
RAW = ["-f", "f32le", "-ac", "1", "-ar", str(RATE)]
VOCABULARY = """
this weekend only. every sofa in our showroom is half price. bring the family and try them for yourself.
tired of waiting at the garage. we fit new tyres while you drink your coffee. book online or call today.
fresh bread arrives each morning. with fruit and vegetables from local farms. open late on thursday.
switch your insurance before january and save a hundred pounds. terms apply. ask about monthly payments.
summer flights to thirty sunny islands. children travel free. hurry because seats are going quickly.
the orchestra returns for three magical evenings. tickets at the box office. nobody should miss it.
faster broadband has reached your street. no contract and no hidden charges. visit us beside the station.
"""


def ffmpeg(*arguments: str, data: bytes = b"") -> bytes:
    return subprocess.run(
        ["ffmpeg", "-v", "error", *arguments, "-"], input=data, capture_output=True, check=True
    ).stdout


def scaled(samples: np.ndarray, decibels: float = 0) -> np.ndarray:
    return samples * (10 ** (decibels / 20) / samples.std())


class Studio:
    def __init__(self, library: Path, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.tracks = iter(self.rng.permutation(sorted(map(str, library.iterdir()))))
        scripts = (" ".join(self.rng.choice(VOCABULARY.split(), 260)) for _ in range(3))
        self.voices = [
            np.frombuffer(ffmpeg("-f", "lavfi", "-i", f"flite=text={script}:voice={voice}", *RAW), np.float32)
            for script, voice in zip(scripts, ("slt", "rms", "awb"), strict=True)
        ]

    def music(self) -> np.ndarray:
        while True:
            with soundfile.SoundFile(next(self.tracks)) as file:
                if file.frames > 90 * file.samplerate:
                    file.seek(int(self.rng.integers(20, 60)) * file.samplerate)
                    samples = file.read(SECONDS * file.samplerate, always_2d=True).mean(axis=1)
                    return scaled(soxr.resample(samples, file.samplerate, RATE))

    def voice(self, decibels: float, third: int) -> np.ndarray:
        """Different thirds of the scripts have different words."""
        voice = np.array_split(self.voices[self.rng.integers(3)], 3)[third]
        return scaled(np.resize(np.roll(voice, self.rng.integers(len(voice))), SECONDS * RATE), decibels)

    def noise(self, count: int) -> np.ndarray:
        hertz = np.maximum(np.fft.rfftfreq(count, 1 / RATE), 20)
        return scaled(np.fft.irfft(np.fft.rfft(self.rng.standard_normal(count)) / np.sqrt(hertz), count))


def make(studio: Studio, db: fpdb.Database, number: int) -> dict[str, tuple[np.ndarray, set[str]]]:
    """Store one advert's versions. By condition: what airs, and which rows are right."""
    music, level, times = studio.music(), studio.rng.uniform(3, 12), np.arange(SECONDS * RATE) / RATE
    end = SECONDS - 3 * (number % 2)
    spoken = (times >= SECONDS - end) & (times < end)
    words, other_words = studio.voice(level, 0) * spoken, studio.voice(level, 1) * spoken
    advert, name = scaled(music + words), f"{number} full"
    version, cut = music + np.where(times < end - 2, words, other_words), advert[: 10 * RATE]
    for label, samples in (("full", advert), ("version", version), ("cut", cut)):
        db.add(f"{number} {label}", (samples, RATE))
    return {
        "the advert": (advert, {name}),
        "its short cut": (cut, {f"{number} cut"}),
        "the advert in noise at 5 dB": (advert + scaled(studio.noise(len(advert)), -5), {name}),
        "the advert under a voice as loud": (advert + studio.voice(0, 2), {name}),
        "another advert over its music": (scaled(music + studio.voice(level, 2) * spoken), set()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", type=Path)
    parser.add_argument("--adverts", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    studio = Studio(args.library, args.seed)
    with tempfile.TemporaryDirectory() as folder, fpdb.create(Path(folder, "db"), fpdb.Audio()) as db:
        adverts = [make(studio, db, number) for number in range(args.adverts)]
        slot = SECONDS + PAUSE
        for condition in adverts[0]:
            sound = 0.01 * studio.noise(len(adverts) * slot * RATE)
            for number, advert in enumerate(adverts):
                sound[(number * slot + 1) * RATE :][: len(advert[condition][0])] += advert[condition][0]
            data = (sound / np.abs(sound).max()).astype(np.float32).tobytes()
            rows = list(
                db.monitor(io.BytesIO(ffmpeg(*RAW, "-i", "-", "-b:a", "64k", "-f", "mp3", data=data)))
            )
            right = 0
            for number, advert in enumerate(adverts):
                # Adverts share their voices and some words, so only the rows of this one's versions count.
                own = [row for row in rows if row.start // slot == number == int(str(row.name).split()[0])]
                if sorted(row.name for row in own) == sorted(advert[condition][1]):
                    right += 1
                else:
                    print(
                        "  wrong",
                        number,
                        [(row.name, row.start, row.end, round(row.score, 2)) for row in own],
                    )
            print(f"{condition}: {right} of {len(adverts)} right", flush=True)


if __name__ == "__main__":
    main()
