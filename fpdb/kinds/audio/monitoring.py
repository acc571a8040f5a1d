"""Every occurrence of stored tracks in a recording of any length.

The recording is searched a window at a time. What is found becomes a play, which is traced back to where it
began and then followed, frame by frame, until it stops agreeing.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fpdb.kinds.audio.adverts import is_another_advert
from fpdb.kinds.audio.fingerprints import frame_counts, stored_words
from fpdb.kinds.audio.plan import Plan
from fpdb.kinds.audio.plays import CHANCE, Comparison, Play, facing
from fpdb.kinds.audio.runs import BRIDGED_FRAMES, Reals, agreement, matching_runs
from fpdb.kinds.audio.searching import STEPS, Search
from fpdb.kinds.audio.softbits import UNDER_SPEECH
from fpdb.kinds.audio.subprints import BITS, FRAME_SECONDS, Floats, pack
from fpdb.kinds.audio.verifying import Alignment, Verifier, frame_time
from fpdb.kinds.audio.versions import are_related, outdoes, repeats
from fpdb.kinds.base import ViewOpener
from fpdb.results import Occurrence
from fpdb.store import View

# In frames: a window of 6.5 s every 5 s, so that the shortest item lies whole in one; 20 s to look back on.
STRIDE, WINDOW, HISTORY = 110, 144, 440

# These were adjusted on seeds 1 and 2 of tools/evaluations/monitoring.py.
EXPLAINED = 0.6
"""A window with a match of this score has nothing faint left in it that a deeper search would find."""
_LEAST_GAIN = 2.0
_LEAST_PENALTY, _MOST_PENALTY = CHANCE, 0.3
_HELD = 4.0  # evidence enough to correct the alignment of a play, which needs no search and so has no rivals

_LONGEST_WAIT = 2 * BRIDGED_FRAMES  # for a related play to go on. One that is silent so long has ended.
_STRONG_BITS = 4  # of each frame; adverts.py has what they score


class Passage:
    """Some frames of the recording, to be compared with stored tracks at whatever speed they play."""

    def __init__(self, view: View, power: Floats, first: int) -> None:
        self.view, self.power, self.first = view, power, first
        self.start, self.frames = first * FRAME_SECONDS, (len(power) - 1) // 2
        self.variants: dict[tuple[float, float, float], Verifier] = {}

    def follow(self, alignment: Alignment, drift: float) -> Alignment:
        rough = alignment._replace(offset=alignment.at(self.start))
        found = self._variant(alignment).follow(self.view, rough, 0 if alignment.speed == 1 else drift)
        return found._replace(offset=found.at(-self.start))

    def compare(self, alignment: Alignment) -> Comparison:
        variant = self._variant(alignment)
        frames, stored = facing(self.view, alignment, self.first + np.arange(self.frames))
        times = (frame_time(frames) - alignment.offset) / alignment.speed - self.start
        rows = np.clip(np.rint(variant.word_at(times)).astype(np.intp), 0, len(variant.words) - 1)
        inside = (frames >= 0) & (frames < frame_counts(self.view, alignment.item)[0])
        words = variant.words[rows]
        # Each frame trusts its own best bits, so that a quiet neighbour cannot hide the edge of a loud track.
        trusted = ~variant.weak_bits(rows, BITS, BITS // 3, UNDER_SPEECH) * (words != 0)
        reliability = variant.reliability()[rows]
        strengths = np.sort(reliability, axis=1)[:, -_STRONG_BITS].astype(np.float64)
        strong_agreements = agreement(words, pack(reliability >= strengths[:, None]), stored, _STRONG_BITS)
        return Comparison(
            np.where(inside, agreement(words, trusted, stored), -1), strengths, strong_agreements
        )

    def _variant(self, alignment: Alignment) -> Verifier:
        retiming = round(alignment.speed, 2), alignment.pitch, alignment.dominance
        if retiming not in self.variants:
            self.variants[retiming] = Verifier(self.power, *retiming)
        return self.variants[retiming]


class Monitor:
    def __init__(self, plan_for: Callable[[View], Plan], max_speed_change: float) -> None:
        self.plan_for, self.max_speed_change = plan_for, max_speed_change
        self.playing: list[Play] = []
        self.finished: list[Play] = []
        self.unreported: list[Play] = []

    def run(self, read: ViewOpener, spectra: Iterable[Floats]) -> Iterator[Occurrence]:
        try:
            for first, power, is_last in _histories(spectra):
                with read() as view:
                    history = Passage(view, power, first)
                    self._listen(view, history)
                    self._finish(view, None if is_last else first + history.frames)
                yield from self._report()
        except KeyboardInterrupt:
            with read() as view:
                self._find_items(view)
                self._finish(view, None)
            yield from self._report()
            raise

    def _report(self) -> Iterator[Occurrence]:
        self.unreported.sort(key=lambda each: each.start)
        while self.unreported:
            yield self.unreported.pop(0).occurrence()

    def _find_items(self, view: View) -> None:
        """Items have other numbers in each view. The play of one that has been removed is over."""
        for play in self.playing + self.finished:
            item = view.find(play.name)
            play.alignment = play.alignment._replace(item=-1 if item is None else item)
            if item is None:
                play.loss = np.inf

    def _listen(self, view: View, history: Passage) -> None:
        skipped = max(history.frames - WINDOW, 0)
        window = Passage(view, history.power[2 * skipped :], history.first + skipped)
        search = Search(view, window.power, self.plan_for(view), self.max_speed_change)
        window.variants[1, 1, search.normal.dominance] = search.normal
        claims: dict[int, Reals] = {}
        best = 0.0

        def claim(item: int, agreements: Reals) -> None:
            claims[item] = np.fmax(claims.get(item, 0), agreements)

        self._find_items(view)
        for play in self.playing:
            if not play.is_over:
                if (found := window.follow(play.alignment, search.drift)).evidence >= _HELD:
                    play.alignment, best = found, max(best, found.score)
                comparison = window.compare(play.alignment)
                claim(play.alignment.item, comparison.agreements)
                play.extend(comparison.part(play.heard - window.first))

        for step in STEPS[1:]:
            if max([best, *(each.score for each in search.run(None, [step]))]) >= EXPLAINED:
                break
        for found in sorted(search.found, key=lambda each: -each.score):
            found = found._replace(offset=found.at(-window.start))
            agreements = window.compare(found).agreements
            novelty = np.nan_to_num(agreements) - claims.get(found.item, 0)
            if matching_runs(novelty, _LEAST_PENALTY, _LEAST_GAIN):
                claim(found.item, agreements)
                self._begin(history, found, window.first, search.drift)

    def _begin(self, history: Passage, found: Alignment, window_first: int, drift: float) -> None:
        """Trace an alignment back, and make a play of it."""
        if found.speed != 1:
            found = max(found, history.follow(found, drift / 2), key=lambda each: each.evidence)
        comparison = history.compare(found)
        agreements = comparison.agreements
        penalty = _penalty(agreements[window_first - history.first :])
        recent = [
            each
            for each in matching_runs(agreements, penalty, _LEAST_GAIN)
            if history.first + each[1] > window_first
        ]
        if not recent:
            return
        first, view = history.first + recent[0][0], history.view
        name, metadata = view.name(found.item), view.metadata(found.item)
        audible = np.count_nonzero(stored_words(view, found.item, 0, int(frame_counts(view, found.item)[0])))
        offset, before = found.at(first * FRAME_SECONDS), agreements[: recent[0][0]][-2 * BRIDGED_FRAMES :]
        play = Play(name, metadata, found, penalty, int(audible), first, offset, first, before)
        play.extend(comparison.part(recent[0][0]))
        # In a loop, the track may have been followed on another repeat since before the history begins.
        for earlier in self.playing:
            start = max(earlier.start, round(-found.offset / found.speed / FRAME_SECONDS))
            if earlier.name == name and start < first < min(history.first + BRIDGED_FRAMES, earlier.stop):
                play.backdate(min(play.start, start), earlier.score)
        if play.stop > first:
            self.playing.append(play)

    def _finish(self, view: View, now: int | None) -> None:
        """Pass on the plays that have ended, but for those that another accounts for. None ends them all."""
        if now is None:
            for play in self.playing:
                play.loss = np.inf
        else:
            self.finished = [play for play in self.finished if play.stop > now - HISTORY - STRIDE]
        over = [play for play in self.playing if play.is_over and not is_another_advert(view, play)]
        playing = [play for play in self.playing if not play.is_over]
        rivals = playing + self.finished + over
        waiting: list[Play] = []
        for play in sorted(over, key=lambda each: -each.gain):
            if any(repeats(rival, play) for rival in playing + waiting + self.finished):
                continue
            related = [rival for rival in rivals if are_related(view, rival, play)]
            if any(outdoes(rival, play) for rival in related):
                continue
            may_wait = now is not None and now < play.stop + _LONGEST_WAIT
            if may_wait and any(each in playing for each in related):
                waiting.append(play)
            else:
                self.finished.append(play)
                self.unreported.append(play)
        self.playing = playing + waiting


def _penalty(agreements: Reals) -> float:
    """A clear play can afford a high penalty, which keeps chance agreement from extending its ends."""
    ranges = matching_runs(agreements, _LEAST_PENALTY, _LEAST_GAIN)
    means = [float(np.nanmean(agreements[start:stop])) for start, stop in ranges]
    return min(max(_LEAST_PENALTY, max(means, default=0) / 2.5), _MOST_PENALTY)


def _histories(spectra: Iterable[Floats]) -> Iterator[tuple[int, Floats, bool]]:
    """After each stride: the number of the first frame kept, the spectra since, and whether that is all."""
    kept: list[Floats] = []
    first, due = 0, WINDOW
    for power in spectra:
        kept.append(power)
        while sum(map(len, kept)) >= (end := 2 * (due - first) + 2):
            rows = np.concatenate(kept)
            yield first, rows[:end], False
            due += STRIDE
            dropped = max(due - HISTORY - first, 0)
            kept, first = [rows[2 * dropped :]], first + dropped
    if sum(map(len, kept)) > 4:
        yield first, np.concatenate(kept), True
