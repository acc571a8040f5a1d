"""Measure sample clips against the library, and predict from that how other settings would do.

A clip's errors come in bursts, so no rate here is taken from a model of independent bits.
"""

import math
import statistics
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb.errors import InvalidTypeError, InvalidValueError, MissingItemError
from fpdb.kinds.audio import MOST_KEY_BITS
from fpdb.kinds.audio.fingerprints import stored_words
from fpdb.kinds.audio.plan import MOST_WEAK_BITS, TAIL, Plan, frames_of
from fpdb.kinds.audio.searching import RETIMED, SPEECH, Search, parts_of
from fpdb.kinds.audio.softbits import DENOISED
from fpdb.kinds.audio.subprints import BITS, RATE, Floats, Words
from fpdb.kinds.audio.verifying import Alignment, Verifier, frame_at, frame_time
from fpdb.media.decode import Recording
from fpdb.store import View

ENOUGH_CLIPS = 20
"""With fewer, or with only part of the library to search, the threshold may rise but not fall."""

_FAINT = 3.5  # evidence that most unrelated clips reach
_HITS = 2  # a clip that only just gets one posting says little for the next of its kind


class Sample(NamedTuple):
    """A clip that was found: its variant at the right speed, and the words that face stored ones."""

    evidence: float
    variant: Verifier
    rows: NDArray[np.intp]
    stored: Words

    @property
    def errors(self) -> Words:
        return self.variant.words[self.rows] ^ self.stored

    def hits(self, key_bits: int, weak_bits: int) -> NDArray[np.bool_]:
        """Which of the words' probes would reach the stored word."""
        variant = self.variant
        is_retimed = variant.tempo != 1 or variant.pitch != 1
        depth = (RETIMED if is_retimed else SPEECH).weak_bits(weak_bits)
        wrong = self.errors & ~variant.weak_bits(self.rows, key_bits, depth)
        if not is_retimed:
            masks = variant.shared_weak_bits(key_bits, weak_bits)[np.searchsorted(variant.audible, self.rows)]
            wrong = np.minimum(wrong, (variant.words_under(DENOISED)[self.rows] ^ self.stored) & ~masks)
        return np.asarray(wrong >> (BITS - key_bits) == 0)


class Measurements:
    """What the samples showed. Each clip is also played backwards, as unrelated sound with the same noise."""

    def __init__(self, view: View, samples: Iterable[Any], plan: Plan, max_speed_change: float) -> None:
        self.frames = frames_of(view.collection)
        self.sees_all = len(view) == view.collection.items
        self.found: list[Sample] = []
        self.unrelated: list[float] = []
        self.missed = self.unknown = 0
        deepest = plan._replace(
            weak_bits=min(plan.weak_bits + 2, MOST_WEAK_BITS), threshold=plan.threshold - 1
        )
        for item, power in _clips(view, samples):
            found = Search(view, power, deepest, max_speed_change).run(1 if item is None else None)
            found = [each for each in found if item in (None, each.item)]
            if found:
                self.found.append(_sample(view, power, max(found, key=lambda each: each.evidence)))
            else:
                self.missed, self.unknown = self.missed + (item is not None), self.unknown + (item is None)
            backwards = Search(view, power[::-1].copy(), plan._replace(threshold=_FAINT), max_speed_change)
            self.unrelated.append(max((each.evidence for each in backwards.run(None)), default=_FAINT))
        if not self.found:
            raise InvalidValueError("None of the samples was found. Give clips of stored tracks.")

    def _tail(self) -> tuple[float, float]:
        """The square of the highest of many normal scores follows Gumbel's law: its location and scale."""
        squares = [evidence**2 for evidence in self.unrelated]
        scale = max(statistics.pstdev(squares) * math.sqrt(6) / math.pi, 2 * TAIL**2)
        return statistics.median(squares) + scale * math.log(math.log(2)), scale

    def threshold(self, false_accept: float) -> float:
        location, scale = self._tail()
        return math.sqrt(location - scale * math.log(-math.log1p(-false_accept)))

    def recall(self, plan: Plan) -> float:
        right = sum(
            sample.evidence >= plan.threshold and sample.hits(plan.key_bits, plan.weak_bits).sum() >= _HITS
            for sample in self.found
        )
        return int(right) / (len(self.found) + self.missed)

    def cost(self, plan: Plan) -> float:
        """Of one word's probe, in buckets read. Music crowds its keys, and a posting costs a few buckets."""
        prefix_share = min((math.log2(self.frames) - 2) / plan.key_bits, 1)
        postings = self.frames * 2 ** (-0.85 * (plan.key_bits - plan.weak_bits))
        return float(2 ** (plan.weak_bits * prefix_share) + 4 * postings)

    def cheapest(self, usual: Plan, false_accept: float, recall: float | None) -> Plan:
        """Of the plans around the usual one that reach `recall`, or that do best if it is None."""
        least = usual.threshold - (1.5 if self.sees_all and len(self.unrelated) >= ENOUGH_CLIPS else 0)
        threshold = max(self.threshold(false_accept), least)
        widths = [bits for bits in range(usual.key_bits - 4, usual.key_bits + 5, 2) if bits <= MOST_KEY_BITS]
        plans = [Plan(bits, weak, threshold) for bits in widths for weak in range(4, MOST_WEAK_BITS + 1)]
        recalls = {plan: self.recall(plan) for plan in plans if self.cost(plan) <= 8 * self.cost(usual)}
        best = max(recalls.values())
        if recall is not None and best < recall:
            raise InvalidValueError(
                f"No settings find {recall:.1%} of these clips at a false_accept of {false_accept:g}; the "
                f"best find {best:.1%}. Ask for less, or use longer clips."
            )
        enough = best if recall is None else recall
        return min((plan for plan in recalls if recalls[plan] >= enough), key=self.cost)

    def figures(self, plan: Plan) -> dict[str, Any]:
        location, scale = self._tail()
        errors = np.concatenate([sample.errors for sample in self.found])
        hits = np.concatenate([sample.hits(plan.key_bits, plan.weak_bits) for sample in self.found])
        return plan._asdict() | {
            "recall": self.recall(plan),
            "false_accept": -math.expm1(-math.exp((location - plan.threshold**2) / scale)),
            "error_rate": float(np.bitwise_count(errors).mean() / BITS),
            "key_survival": float(hits.mean()),
            "samples": len(self.found) + self.missed,
            "unidentified": self.unknown,
        }


def _clips(view: View, samples: Iterable[Any]) -> Iterator[tuple[int | None, Floats]]:
    """Each sample's item, if it names one, and the spectra of its first part."""
    if isinstance(samples, str | bytes) or not isinstance(samples, Iterable):
        raise InvalidTypeError("samples must be a list of clips, or of (name, clip) pairs.")
    for sample in samples:
        is_named = (
            isinstance(sample, tuple) and len(sample) in (2, 3) and isinstance(sample[0], str | int | None)
        )
        name, clip = sample[:2] if is_named else (None, sample)
        item = None if name is None else view.find(name)
        if name is not None and item is None:
            raise MissingItemError(f"A sample is of {name!r}, which is not stored. Add it first.")
        yield from ((item, part.power) for part in parts_of(Recording(clip, RATE).mono())[:1])


def _sample(view: View, power: Floats, found: Alignment) -> Sample:
    variant = Verifier(power, found.speed, found.pitch, found.dominance)
    first = int(frame_at(np.array(found.offset)))
    stored = stored_words(view, found.item, first, len(variant.words) // 2 + 8)[0]
    times = (frame_time(first + np.arange(len(stored))) - found.offset) / found.speed
    rows = np.rint(variant.word_at(times)).astype(np.intp)
    faced = np.isin(rows, variant.audible) & (stored != 0)
    return Sample(found.evidence, variant, rows[faced], stored[faced])
