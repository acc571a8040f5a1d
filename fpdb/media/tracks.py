"""Open a file with FFmpeg, and find which track to read, with its tags, its length and its clock."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

from fpdb.errors import DecodingWarning, InvalidValueError
from fpdb.media.headers import WavSamples
from fpdb.media.reader import Reader
from fpdb.wording import printable

if TYPE_CHECKING:
    import av
    from av.container import InputContainer

# Formats whose packets carry the time at which to play them. The others only count samples.
_TIMED = {"matroska", "mov", "mpegts", "mpeg", "flv"}
_BROADCAST = {"mpegts", "mpeg"}

# In seconds. Timestamps are rounded, and a codec's frame lasts up to 0.1 s, so smaller gaps are no gaps.
_LEAST_GAP = 0.1
_MOST_BROADCAST_GAP = 10.0  # As in the ffmpeg command, a longer jump is taken for a reset of the clock.
_LATEST_START = 60.0  # A file that starts later was cut from a longer one and kept its timestamps.
_MOST_SILENCE = 3600.0  # in excess of the sound, so that a small damaged file cannot stand for years


def open_media(reader: Reader, format: str | None = None, **options: str) -> InputContainer:
    import av

    # With no protocol allowed, a playlist cannot lead FFmpeg to a URL or to another file.
    options["protocol_whitelist"] = "none"
    # PyAV 18, the last for Python 3.11, would refuse a file for its broken tags.
    lenient: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}
    media: InputContainer = av.open(reader, "r", format, container_options=options, **lenient)
    return media


def format_of(media: InputContainer) -> str:
    return media.format.name.partition(",")[0]


def has_video(media: InputContainer) -> bool:
    """A cover picture does not count."""
    return any(not each.disposition & each.disposition.attached_pic for each in media.streams.video)


def chosen_track(
    media: InputContainer, number: int | None, name: str, *, is_first: bool
) -> av.AudioStream | None:
    """The track of that number, or else the main one. Later links of a stream may lack it."""
    tracks = list(media.streams.audio)
    if not is_first:  # A transport stream still lists the track that has just ended.
        tracks = [each for each in tracks if each.codec_context and each.codec_context.sample_rate]
    if not tracks:
        return None
    if number is not None and number <= len(tracks):
        return tracks[number - 1]
    if number is not None and is_first:
        raise InvalidValueError(f"{name} has no audio track {number}. Choose from {_listed(tracks)}.")
    best = media.streams.best("audio")
    main = next((each for each in tracks if best and each.index == best.index), tracks[0])
    if len(tracks) > 1 and is_first:
        warnings.warn(
            f"{name} has the audio tracks {_listed(tracks)}; using {tracks.index(main) + 1}. "
            "Choose one with --audio-track, or in Python with fpdb.AudioFile.",
            DecodingWarning,
            stacklevel=2,
        )
    return main


def _listed(tracks: list[av.AudioStream]) -> str:
    def described(number: int, track: av.AudioStream) -> str:
        labels = [track.metadata.get(key, "und")[:40] for key in ("language", "title")]
        label = printable(", ".join(each for each in labels if each not in ("", "und")))
        return f"{number} ({label})" if label else str(number)

    return ", ".join(described(number, track) for number, track in enumerate(tracks, 1))


def tags_of(media: InputContainer, track: av.AudioStream) -> dict[str, str]:
    """A track's title is a label such as "Stereo", except in an Ogg of one track, which has no other tags."""
    is_the_files = format_of(media) == "ogg" and len(media.streams.audio) == 1 and not has_video(media)
    own = {key: text for key, text in track.metadata.items() if is_the_files or key.lower() != "title"}
    return {**own, **media.metadata}


def promised_seconds(media: InputContainer, track: av.AudioStream, samples: WavSamples | None) -> float:
    """The length that the header states, or 0 where FFmpeg would only be estimating it."""
    name = format_of(media)
    if name == "wav":  # FFmpeg trims the stated length to the size of the file
        bit_rate = track.codec_context.bit_rate if track.codec_context else 0
        return 8 * samples.size / bit_rate if bit_rate and samples and not samples.is_placeholder else 0
    if name == "matroska" and len(media.streams) == 1:
        return (media.duration or 0) / 1e6 - float((track.start_time or 0) * (track.time_base or 0))
    has_frame_count = name == "mp3" and bool(track.start_time)  # the same header gives the encoder's delay
    if has_frame_count or name in ("aiff", "flac", "mov"):
        return float((track.duration or 0) * (track.time_base or 0))
    return 0


class Clock:
    """Keeps the sound in step with a video, whose audio track may begin late or have gaps."""

    def __init__(self) -> None:
        self.seconds = 0.0
        """How much has been given out, silence included."""
        self._silence = 0.0
        self._origin = 0.0
        self._tick = 0.0
        self._most_gap = 0.0

    def follow(self, media: InputContainer, track: av.AudioStream, *, is_new_file: bool) -> None:
        name = format_of(media)
        self._tick = float(track.time_base or 0) if name in _TIMED or has_video(media) else 0.0
        self._most_gap = _MOST_BROADCAST_GAP if name in _BROADCAST else _MOST_SILENCE
        if is_new_file:
            start = (media.start_time or 0) / 1e6
            # Matroska counts from 0. FFmpeg gives the sound's start if the first picture is stored later.
            is_from_zero = name == "matroska" and has_video(media) and start < _LATEST_START
            self._origin = (0 if is_from_zero else start) - self.seconds

    def advance(self, frame: av.AudioFrame) -> float:
        """The seconds of silence that belong before a frame."""
        gap = 0.0
        if self._tick and frame.pts is not None:
            gap = frame.pts * self._tick - self._origin - self.seconds
            if not -1 < gap < min(self._most_gap, _MOST_SILENCE + self.seconds - 2 * self._silence):
                self._origin += gap
                gap = 0.0
            elif gap < (_LEAST_GAP if self.seconds else _LEAST_GAP / 2):
                gap = 0.0
        self._silence += gap
        self.seconds += gap + frame.samples / max(frame.sample_rate, 1)
        return gap
