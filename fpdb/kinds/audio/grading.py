"""Whether one audio file is a re-encoding of another, and which is the better.

Fingerprints cover 110 to 1750 Hz in coarse bits, and would miss a muted word or a quiet voice. So the files
themselves are compared, in `subtracting.py`.
"""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from fpdb.kinds.audio.subtracting import difference
from fpdb.kinds.grading import Details, Grader, Member, Preview, Verdict
from fpdb.media import tracks
from fpdb.media.containers import TAGS, Container
from fpdb.media.reader import Reader
from fpdb.results import Fingerprint
from fpdb.wording import clock

# Each is a little above what MP3, AAC, Vorbis and resampling leave of music and speech. A voice 12 dB below
# the music leaves a worst residue of 0.39 or more, and one 20 dB below mostly 0.3.
WORST_RESIDUE = {64_000: 0.35, 96_000: 0.28, 128_000: 0.2, 256_000: 0.1}  # by the lower bit rate of the two
LOSSLESS_RESIDUE = 1e-5  # overall, between two lossless files. Resampling and dither leave under 1e-6.
MAX_TILT = 1.5  # decibels


class Coding(NamedTuple):
    codec: str = ""
    lossless: bool = False
    bit_rate: float = 0
    """For a lossless codec, that of one channel before compression."""
    channels: int = 0
    has_more: bool = True
    """The file also holds moving pictures or further sound tracks, or cannot be inspected."""


class AudioGrader(Grader):
    def __init__(self) -> None:
        self._codings: dict[Member, Coding] = {}

    def _coding(self, member: Member) -> Coding:
        if member not in self._codings:
            self._codings[member] = coding_of(member.path) if member.status else Coding()
        return self._codings[member]

    def by_fingerprints(self, score: float, details: Details, on_disk: bool) -> Verdict | None:
        if details["relation"] != "whole":
            return Verdict("related", "It shares only part of its sound.")
        return None if on_disk else Verdict("related", "There are no files to compare.")

    def by_files(self, keeper: Member, other: Member) -> Verdict:
        ours, theirs = self._coding(keeper), self._coding(other)
        if theirs.has_more:
            return Verdict("related", "It has video or other tracks besides this sound.")
        found = difference(keeper.path, other.path)
        bit_rate = min(np.inf if each.lossless else each.bit_rate for each in (ours, theirs))
        if found.worst > np.interp(bit_rate, list(WORST_RESIDUE), list(WORST_RESIDUE.values())):
            return Verdict("related", "Its sound differs in places by more than re-encoding explains.")
        if found.tilt > MAX_TILT or (ours.lossless and theirs.lossless and found.overall > LOSSLESS_RESIDUE):
            return Verdict("related", "One of the two was filtered, or made louder.")
        if found.other_goes_on:
            return Verdict("related", "It has sound that the other lacks.", keep_both=True)
        if theirs.channels > ours.channels and _has_distinct_channels(other.path):
            return Verdict("related", "It has more channels.", keep_both=True)
        if not found.keeper_goes_on:
            return Verdict("same", "It is the same sound as an item that is kept.")
        # A sound file that is merely shorter may be the original, to which an announcement was added.
        if _is_cut_off(other.path):
            return Verdict("same", "It is a cut-off copy of an item that is kept.")
        return Verdict("related", "It is shorter.")

    def quality(self, member: Member) -> Mapping[str, float]:
        coding = self._coding(member)
        return {
            "a lossless coding": coding.lossless,
            # In steps of a fifth, as between the usual rates, so that tags decide between near equals.
            "the highest bit rate": round(math.log(coding.bit_rate + 1, 1.2)),
            "the greatest length": round(_seconds(member)),
            "the most tags": sum(tag in member.metadata for tag in TAGS),
        }

    def identical_details(self, member: Member) -> Details:
        whole = {"first": [0.0, _seconds(member)], "second": [0.0, _seconds(member)]}
        return {"relation": "whole", "shares": [1.0, 1.0], "ranges": [whole]}

    def readable(self, details: Details) -> Details:
        spans = [
            " = ".join("-".join(clock(time)[:-3] for time in shared[side]) for side in ("first", "second"))
            for shared in details.get("ranges", ())
        ]
        return {**details, "ranges": ", ".join(spans)} if spans else details

    def shared_spans(self, member: Member, details: Details, is_first: bool) -> list[tuple[float, float]]:
        ranges = [each["first" if is_first else "second"] for each in details.get("ranges", ())]
        return [(start / seconds, end / seconds) for start, end in ranges if (seconds := _seconds(member))]

    def preview(self, member: Member, fingerprint: Fingerprint, side: int) -> Preview:
        coding, seconds = self._coding(member), _seconds(member)
        rate = "" if coding.lossless or not coding.bit_rate else f" at {coding.bit_rate / 1000:.0f} kbit/s"
        tags = ", ".join(str(member.metadata[tag]) for tag in TAGS if tag in member.metadata)
        length = clock(seconds) if seconds else ""
        return Preview(tuple(filter(None, [length, coding.codec + rate, tags])))


def _seconds(member: Member) -> float:
    seconds = member.metadata.get("duration")
    return float(seconds) if isinstance(seconds, int | float) and 0 <= seconds < 1e9 else 0.0


def coding_of(path: str) -> Coding:
    import av

    try:
        with open(path, "rb") as file, ExitStack() as stack:
            reader = Reader(file, path)
            stack.callback(reader.raise_failure)
            media = stack.enter_context(tracks.open_media(reader))
            stream = media.streams.audio[0]
            context, has_more = stream.codec_context, len(media.streams.audio) > 1 or tracks.has_video(media)
            lossless = context.codec.lossless and not (context.codec.lossy and context.name.startswith("dca"))
            if lossless:
                bit_rate = float(context.sample_rate * context.format.bits)
            elif context.bit_rate and context.name != "vorbis":  # whose header states only a nominal rate
                bit_rate = context.bit_rate
            else:
                size = sum(packet.size for packet in media.demux(stream))
                bit_rate = 8 * size * av.time_base / max(media.duration or 0, av.time_base // 100)
            return Coding(context.codec.canonical_name, lossless, bit_rate, context.channels, has_more)
    except (av.FFmpegError, OSError, IndexError, AttributeError, UnicodeError):  # the last three: odd streams
        return Coding()


def _has_distinct_channels(path: str) -> bool:
    """False for mono sound that was only copied to several channels."""
    with open(path, "rb") as file:
        for block in Container(file, path).blocks():
            channels = np.array(block.channels, np.float64)
            if np.square(channels - channels[0]).sum() > 1e-3 * np.square(channels).sum():
                return True
    return False


def _is_cut_off(path: str) -> bool:
    with open(path, "rb") as file:
        container = Container(file, path)
        for _ in container.blocks():
            pass
    return bool(container.damage)
