import numpy as np
import pytest

import fpdb
from fpdb._kernels.harmony import progression
from fpdb.kinds.covers.aligned import chance_evidence, evidence
from fpdb.kinds.covers.chroma import Chroma
from fpdb.kinds.covers.progressions import Progression, agreement, chance_agreement
from fpdb.kinds.covers.sections import NOTES, whiten


def by_numpy(chroma, pool, context):
    def around(values, reach):
        return np.array([values[max(i - reach, 0) : i + reach + 1].mean(axis=0) for i in range(len(values))])

    def centred(values):
        return values - values.mean(axis=1, keepdims=True)

    levels = ((chroma[: len(chroma) // pool * pool] / 255) ** 2).reshape(-1, pool, 12).mean(axis=1) ** 0.25
    changes = centred(levels - around(levels, context)) * levels.any(axis=1, keepdims=True)
    powers = around(changes**2 + 1e-9, 2 * context)
    typical = powers.mean(axis=1, keepdims=True)
    changes = centred(changes * np.sqrt(typical / (powers + typical / 5)))
    lengths = (changes**2).sum(axis=1, keepdims=True)
    return 127 * changes / np.sqrt(lengths + 0.07 * lengths.mean() + 0.002)


@pytest.mark.parametrize(("frames", "pool", "context"), [(3, 3, 4), (100, 1, 1), (400, 3, 32), (203, 6, 99)])
def test_the_kernel_equals_its_formula(frames, pool, context):
    chroma = np.random.default_rng(frames).integers(0, 256, (frames, 12), np.uint8)
    chroma[30:50] = 0
    assert progression(chroma, pool, context) == pytest.approx(by_numpy(chroma, pool, context), abs=0.51)


def performed(piece, take, frames_a_chord=9, chords=110):
    """The piece's triads, of which each frame has one note, chosen anew for every take, among stray notes."""
    roots, random = np.random.default_rng(piece).integers(0, 12, chords), np.random.default_rng([piece, take])
    notes = roots.repeat(frames_a_chord)
    energy = random.exponential(0.2, (len(notes), 12))
    energy[np.arange(len(notes)), (notes + random.choice([0, 4, 7], len(notes)) + take) % 12] += 1.5
    return np.rint(255 * np.sqrt(energy / energy.sum(axis=1, keepdims=True))).astype(np.uint8)


def test_a_cover_that_keeps_only_the_chords_is_found(tmp_path):
    def fingerprint(*arguments):
        return fpdb.Fingerprint(bytes(Chroma(performed(*arguments))), "covers/1")

    with fpdb.create(tmp_path / "db", fpdb.Covers(tables=2)) as db:
        db.add_many(range(6), [fingerprint(piece, 0) for piece in range(6)])
        (match,) = db.search(fingerprint(4, 3, 11))
    assert (match.name, match.semitones) == (4, 3)
    notes = [whiten(chroma, NOTES) for chroma in (np.roll(performed(4, 3, 11), -3, axis=1), performed(4, 0))]
    assert evidence(*notes) < chance_evidence(len(notes[0]), 0)  # the notes alone would not have sufficed


def test_tracks_with_long_chords_agree_by_chance_about_as_much_as_others():
    def by_chance(frames_a_chord):
        first, *others = (
            Progression.of(performed(n, 0, frames_a_chord, 1200 // frames_a_chord)) for n in range(5)
        )
        return np.mean([agreement(key, other) for key in first.in_keys() for other in others])

    assert by_chance(40) == pytest.approx(by_chance(6), rel=0.2)
    assert by_chance(40) < chance_agreement(1)
