"""Read the sound in a media file, as it is stored: FFmpeg first, libsndfile for what FFmpeg refuses."""

from __future__ import annotations

import contextlib
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb.errors import DecodingWarning, InvalidValueError
from fpdb.media import headers, tracks
from fpdb.media.chains import Chain
from fpdb.media.reader import Reader
from fpdb.media.sources import RawFormat

if TYPE_CHECKING:
    import av
    from av.container import InputContainer

BLOCK_SECONDS = 2
MAX_TAG_LENGTH = 1_000
MAX_FAILED_PACKETS = 1_000  # in a row; past this the rest of the file is taken to be rubbish
TAGS = ("title", "artist", "album")

# Limits on the bytes that give no sound.
_NEGLIGIBLE = 1 << 16  # more than any tags at the end of a stream, and 4 s of radio at 128 kbit/s
_MOST_BEFORE_SOUND = 1 << 20  # as far as FFmpeg looks for a format
_MOST_RUBBISH = 1 << 22  # 4 minutes of such radio
_MOST_IN_OGG = 1 << 25  # 35 minutes: an Ogg without its headers cannot be decoded until the next piece begins

# Formats that can be joined at any packet.
_JOINABLE = {"mpegts", "mpeg", "mp3", "aac", "loas", "ac3", "eac3", "dts"}
# FFmpeg recognises some rare formats by statistics that raw samples pass too. So a file must have a signature
# in letters, or the format's suffix, or one of the formats that are recognised reliably.
_SIGNATURE = re.compile(rb"[A-Za-z0-9.#!]{3}")
_RELIABLE = _JOINABLE | {"matroska", "mov", "asf", "mxf", "ogg", "flac"}
_RELIABLE |= {"truehd", "mlp", "spdif", "dv", "gsm", "ircam"}
_RAW_SUFFIXES = ("", ".pcm", ".bin", ".dat")

_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}


class Block(NamedTuple):
    channels: list[NDArray[Any]]
    rate: float


class Container:
    """The sound of one open file.

    `tags` fills as it is read. Afterwards `damage` says what was wrong with the file, and `gave_up` whether
    that kept the decoders from reaching its end.
    """

    def __init__(self, file: Any, name: str, track: int | None = None, raw: RawFormat | None = None) -> None:
        self.file, self.name, self._track, self._raw = file, name, track, raw
        self.tags: dict[str, str] = {}
        self.damage = ""
        self.gave_up = False
        self._clock = tracks.Clock()
        self._format = ""  # of the last link that gave sound
        self._failure = ""  # what has gone wrong since the last sound

    def blocks(self) -> Iterator[Block]:
        with contextlib.ExitStack() as stack:
            reader = Reader(self.file, self.name)
            if not reader.head:
                raise InvalidValueError(f"{self.name} is empty. Give an audio or video file.")
            if reader.needs_seeking():
                spool = stack.enter_context(tempfile.TemporaryFile())
                spool.write(reader.head)
                shutil.copyfileobj(self.file, spool)
                spool.seek(0)
                reader = Reader(spool, self.name)
            stack.callback(reader.raise_failure)
            if self._raw:
                yield from self._link(reader, None)
            elif _may_change(reader):
                yield from self._links(reader)
            else:
                yield from self._link(reader, headers.wav_samples(reader.peek))
            if self._failure and not self._clock.seconds:
                self.damage, self.gave_up = "", False
                reader.raise_failure()
                yield from self._fall_back(reader, self._failure)

    def _links(self, reader: Reader) -> Iterator[Block]:
        chain, is_new_file = Chain(reader.read), True
        while True:
            link = Reader(chain, self.name)
            try:
                yield from self._link(link, chain.wav_samples, chain, is_new_file)
            finally:
                link.raise_failure()
            stopped, is_ogg = chain.position, headers.OGG_PAGE in (tail := chain.tail())
            if is_ogg and self._format == "ogg" and headers.ends_inside_an_ogg_page(tail):
                self.damage = self.damage or "its last page is incomplete"
            lost = stopped - chain.heard if self._failure else 0
            if lost > _NEGLIGIBLE and self._format:
                self.damage = self.damage or self._failure
            if (
                self._format in _JOINABLE
                and lost < _MOST_RUBBISH
                and chain.resume(has_failed=bool(self._failure))
            ):
                is_new_file = False
                continue
            if is_ogg and not self._clock.seconds and not link.head.startswith(headers.OGG_PAGE + b"\x02"):
                message = f"{self.name} lacks its Ogg headers. Times count from the next piece that has them."
                warnings.warn(message, DecodingWarning, stacklevel=2)
            is_new_file, self.gave_up = True, False
            most = _MOST_RUBBISH if self._format else _MOST_BEFORE_SOUND
            if not chain.skip(_MOST_IN_OGG if is_ogg else most):
                break
        if lost + chain.position - stopped > _NEGLIGIBLE:
            self.gave_up, self.damage = True, self._failure or "data follows the end that its header states"

    def _link(
        self,
        reader: Reader,
        samples: headers.WavSamples | None,
        chain: Chain | None = None,
        is_new_file: bool = True,
    ) -> Iterator[Block]:
        """The sound of a whole file, or of one link of a chain."""
        import av

        try:
            media = self._open(reader)
        except av.FFmpegError as error:
            self._failure = error.strerror or "unknown format"
            return
        with media:
            name = tracks.format_of(media)
            # Behind rubbish, FFmpeg takes a transport stream for the bare sound in it, and decodes noise.
            is_misread = not is_new_file and self._format == "mpegts" != name
            if is_misread or not (self._raw or _is_recognised(media, reader)):
                self._failure = "unknown format"
                return
            before = self._clock.seconds
            track = tracks.chosen_track(media, self._track, self.name, is_first=not before)
            if track is None and not before:
                raise InvalidValueError(
                    f"{self.name} has no audio track, so there is no sound to fingerprint."
                )
            if not is_new_file:  # Video may go on without sound for any time.
                self._failure = "" if tracks.has_video(media) else "no sound comes out of its data"
            if track is None:
                return
            if chain:
                chain.opened(is_joinable=name in _JOINABLE)
            if not before:
                self._keep_tags(tracks.tags_of(media, track))
            self._clock.follow(media, track, is_new_file=is_new_file)
            yield from self._gather(self._frames(media, track, chain))
            seconds = self._clock.seconds - before
            self._format = name if seconds or name == "mpegts" else self._format
            if is_new_file and seconds < (promised := tracks.promised_seconds(media, track, samples)) - 0.25:
                self.damage = self.damage or f"{seconds:.1f} s of {promised:.1f} s are there"
                self._failure = self._failure if seconds else self.damage

    def _open(self, reader: Reader) -> InputContainer:
        options: dict[str, str] = {}
        if self._raw:
            options |= {"sample_rate": str(self._raw.rate), "ch_layout": f"{self._raw.channels}C"}
        elif headers.is_wav(reader.head):
            options["max_probe_packets"] = "1"  # else 20 ms go on looking for other codecs in the samples
            options["ignore_length"] = str(int(not reader.seekable()))
        return tracks.open_media(reader, self._raw.encoding if self._raw else None, **options)

    def _gather(self, frames: Iterator[av.AudioFrame]) -> Iterator[Block]:
        """Frames are gathered in FFmpeg's own queue: making an array of each would double the time."""
        import av

        queue, block_size = av.AudioFifo(), 0
        for frame in frames:
            if gap := self._clock.advance(frame):
                yield from _drain(queue)
                for size in _block_sizes(gap, frame.sample_rate):
                    yield Block([np.zeros(size, np.float32)], frame.sample_rate)
            frame.pts = None
            try:
                queue.write(frame)
            except ValueError:  # the rate, layout or sample format has changed
                yield from _drain(queue)
                queue, block_size = av.AudioFifo(), 0
                queue.write(frame)
            if queue.samples >= block_size:
                block_size = BLOCK_SECONDS * max(frame.sample_rate, 1)
                yield from _drain(queue)
        yield from _drain(queue)

    def _frames(
        self, media: InputContainer, track: av.AudioStream, chain: Chain | None
    ) -> Iterator[av.AudioFrame]:
        import av

        if track.codec_context is None:
            self.damage = self._failure = "no decoder for its codec"
            return
        decode, name = track.codec_context.decode, tracks.format_of(media)
        is_joinable = chain is not None and name in _JOINABLE
        frame, failures, lost_seconds = None, 0, 0.0
        for packet in self._packets(media, track):
            try:
                frames = decode(packet)
            except av.FFmpegError as error:
                self.damage = self._failure = error.strerror or "a frame does not decode"
                lost_seconds += min(float((packet.duration or 0) * (packet.time_base or 0)), BLOCK_SECONDS)
                failures += 1
                if failures > MAX_FAILED_PACKETS and not is_joinable:
                    self.gave_up = True
                    return
                continue
            if frames and packet.size:
                if failures and frame is not None:
                    yield from _silence(frame, lost_seconds)
                if chain and not failures and packet.pos is not None:
                    # In a transport stream the position is that of the first of many pieces.
                    chain.hear(packet.pos + (188 if name == "mpegts" else packet.size))
                failures, lost_seconds, self._failure = 0, 0.0, ""
            for frame in frames:
                yield frame

    def _packets(self, media: InputContainer, track: av.AudioStream) -> Iterator[av.Packet[Any]]:
        """After an error the demuxer is asked again, since most can find the next packet."""
        import av

        failures = 0
        while failures <= MAX_FAILED_PACKETS:
            try:
                for packet in media.demux(track):
                    failures = 0
                    yield packet
                return
            except av.FFmpegError as error:
                self.damage = self._failure = error.strerror or "a packet cannot be read"
                failures += 1
            except IndexError:  # from PyAV, if the file gained a track that its header did not announce
                return
        self.gave_up = True

    def _fall_back(self, reader: Reader, cause: str) -> Iterator[Block]:
        import soundfile

        advice = "Check that it plays."
        if reader.suffix in _RAW_SUFFIXES:
            advice += " Samples without a header need their format, as in --raw s16le:44100:2."
        refusal = InvalidValueError(f"{self.name} cannot be decoded as audio: {cause}. {advice}")
        if self._raw or self._track not in (None, 1) or not reader.seekable():
            raise refusal
        reader.seek(0)
        decoded = False
        try:
            with soundfile.SoundFile(reader) as sound:
                self._keep_tags(sound.copy_metadata())
                block_size = min(BLOCK_SECONDS * sound.samplerate, 2**22 // sound.channels)
                while len(samples := sound.read(block_size, "float32", always_2d=True)):
                    decoded = True
                    yield Block(list(samples.T), sound.samplerate)
        except soundfile.SoundFileError:
            if not decoded:
                raise refusal from None
            self.damage = cause

    def _keep_tags(self, found: dict[str, str]) -> None:
        for key, text in found.items():
            if key.lower() in TAGS and text.strip():
                self.tags[key.lower()] = text.strip()[:MAX_TAG_LENGTH].encode(errors="replace").decode()


def _may_change(reader: Reader) -> bool:
    """Whether to read this as a chain: a pipe, a format that is recorded from one, or an overlong WAV."""
    if not reader.seekable() or reader.head.startswith(b"OggS") or headers.is_transport_stream(reader.head):
        return True
    if not reader.head.startswith(b"RIFF") or not (samples := headers.wav_samples(reader.peek)):
        return False
    end = sum(samples) + samples.size % 2
    following = reader.peek(end, 8)
    is_tag = headers.chunk_size(following) or following.startswith((b"ID3", b"APETAGEX"))
    return not is_tag and reader.size() - end > _NEGLIGIBLE


def _is_recognised(media: InputContainer, reader: Reader) -> bool:
    name = tracks.format_of(media)
    if name in _RELIABLE or reader.suffix[1:] in media.format.extensions:
        return True
    return name != "adp" and bool(_SIGNATURE.match(reader.head) or reader.suffix not in _RAW_SUFFIXES)


def _drain(queue: av.AudioFifo) -> Iterator[Block]:
    frame = queue.read()
    if frame is None:
        return
    sample_type = _SAMPLE_TYPES[frame.format.packed.name]
    count = frame.layout.nb_channels
    planes = [memoryview(plane) for plane in frame.planes]
    if frame.format.is_planar:
        channels = [np.frombuffer(plane, sample_type, frame.samples) for plane in planes[:count]]
    else:
        channels = list(np.frombuffer(planes[0], sample_type, frame.samples * count).reshape(-1, count).T)
    if sample_type == "i8":
        channels = [channel / 2.0**63 for channel in channels]
    yield Block(channels, frame.sample_rate)


def _block_sizes(seconds: float, rate: int) -> Iterator[int]:
    count, step = round(seconds * rate), BLOCK_SECONDS * max(rate, 1)
    return (min(step, count - done) for done in range(0, count, step))


def _silence(like: av.AudioFrame, seconds: float) -> Iterator[av.AudioFrame]:
    """What stands in for lost packets, so that later offsets stay true."""
    import av

    for size in _block_sizes(seconds, like.sample_rate):
        frame = av.AudioFrame(like.format.name, like.layout, size)
        frame.sample_rate = like.sample_rate
        for plane in frame.planes:
            plane.update((b"\x80" if like.format.bytes == 1 else b"\0") * plane.buffer_size)  # u8 is unsigned
        yield frame
