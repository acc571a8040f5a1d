"""Small databases of every kind, made from synthesised values."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import synth
from codes import flipped, random_codes

import fpdb


class Sample(NamedTuple):
    kind: Callable[[], fpdb.Kind]
    value: Callable[[int], Any]
    copy: Callable[[int], Any]
    """A damaged copy of the value."""


def _bits(bits, index=None):
    def value(seed):
        return random_codes(1, bits, seed)[0]

    return Sample(lambda: fpdb.Bits(bits, index), value, lambda seed: flipped(value(seed), 0.02, seed + 99))


def _song(seed, **changes):
    return synth.music(seed, 20.0, **changes), synth.RATE


def _clip(seed):
    return synth.with_noise(synth.excerpt(_song(seed)[0], 4, 10), 20), synth.RATE


def _tokens(seed):
    return range(1000 * seed, 1000 * seed + 60 + seed)


def _picture(seed):
    """Overlapping discs."""
    random, (y, x) = np.random.default_rng(seed), np.mgrid[:96, :128]
    pixels = np.full((96, 128, 3), 128, np.uint8)
    for top, left, radius in random.integers([0, 0, 6], [96, 128, 30], (40, 3)):
        pixels[np.hypot(y - top, x - left) < radius] = random.integers(0, 256, 3)
    return pixels


SAMPLES = {
    "bits": _bits(64),
    "sampled_bits": _bits(2048, fpdb.SampleHash(16, 6, seed=5)),
    "weak_bits": _bits(256, fpdb.WeakBits(200, 20, 4, 30)),
    "sets": Sample(fpdb.Sets, _tokens, lambda seed: _tokens(seed)[8:]),
    "signatures": Sample(lambda: fpdb.Sets(0.7, keep_tokens=False), _tokens, lambda seed: _tokens(seed)[4:]),
    "images": Sample(fpdb.Images, _picture, lambda seed: _picture(seed) // 8 * 7),
    "audio": Sample(fpdb.Audio, _song, _clip),
    "waveprint": Sample(lambda: fpdb.Audio("waveprint"), _song, _clip),
    "covers": Sample(fpdb.Covers, _song, lambda seed: _song(seed, pitch=2 ** (2 / 12))),
    "paper_covers": Sample(lambda: fpdb.Covers("paper"), _song, _song),
}

PADDING = {"notes": bytes(1 << 18)}
"""Metadata that makes its segment large enough to have tables."""


@cache
def fingerprints(sample):
    return [sample.kind().fingerprint(sample.value(seed)) for seed in range(7)]


def build(path, sample):
    """Items 0 to 4, less the removed 1, in a segment with tables, then two items in one without."""
    db = fpdb.create(path, sample.kind())
    metadata = [PADDING, {}, {"year": 1999, 7: [1.5, None, b"\0"]}, {}, {}]
    db.add_many(range(5), fingerprints(sample)[:5], metadata)
    db.remove(1)
    db.add_many(["/a/caf\udce9", 1 << 70], fingerprints(sample)[5:], [{"title": "é"}, {}])
    return db


def contents(db):
    return [(name, metadata, db[name].fingerprint.data) for name, metadata in db.items()]


def answers(db, sample):
    return [db.search(sample.copy(seed)) for seed in (0, 5)]


def codes(count, width=8, seed=0):
    return np.random.default_rng(seed).integers(0, 256, (count, width), np.uint8)
