"""Read the sound in a media file, as it is stored: FFmpeg first, libsndfile for what FFmpeg refuses."""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpdb.errors import InvalidValueError

if TYPE_CHECKING:
    import av

BLOCK_SECONDS = 2
MAX_TAG_LENGTH = 1_000
MAX_OGG_PAGE = 65_307
MAX_FAILED_PACKETS = 1_000  # in a row; past this the rest of the file is taken to be rubbish
TAGS = ("title", "artist", "album")

_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}


class Block(NamedTuple):
    channels: list[NDArray[Any]]
    rate: float


class Container:
    """The sound of one open file. `tags` fills as it is read, and `damage` says what was wrong with it."""

    def __init__(self, file: Any, name: str) -> None:
        self.file = file
        self.name = name
        self.tags: dict[str, str] = {}
        self.damage = ""

    def blocks(self) -> Iterator[Block]:
        with contextlib.ExitStack() as stack:
            reader = _Reader(self.file, self.name)
            if not reader.head:
                raise InvalidValueError(f"{self.name} is empty. Give an audio or video file.")
            if reader.needs_seeking():
                spool = stack.enter_context(tempfile.TemporaryFile())
                spool.write(reader.head)
                shutil.copyfileobj(self.file, spool)
                spool.seek(0)
                reader = _Reader(spool, self.name)
            stack.callback(reader.raise_failure)
            for block in self._blocks(reader, stack):
                reader.raise_failure()
                yield block

    def _blocks(self, reader: "_Reader", stack: contextlib.ExitStack) -> Iterator[Block]:
        import av

        # With no protocol allowed, a playlist cannot lead FFmpeg to a URL or to another file.
        options = {"protocol_whitelist": "none"}
        if reader.head[8:12] == b"WAVE":
            options["max_probe_packets"] = "1"  # else 20 ms go on looking for other codecs in the samples
        # PyAV 18, the last for Python 3.11, would refuse a file for its broken tags.
        lenient: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}
        try:
            media = av.open(reader, "r", container_options=options, **lenient)
        except av.FFmpegError as error:
            yield from self._fall_back(reader, error.strerror or "unknown format")
            return
        stack.enter_context(media)
        if not media.streams.audio:
            raise InvalidValueError(f"{self.name} has no audio track, so there is no sound to fingerprint.")
        decoded = False
        for block in self._decode(media, reader.head):
            decoded = True
            yield block
        if self.damage and not decoded:
            cause, self.damage = self.damage, ""
            yield from self._fall_back(reader, cause)
        elif media.format.name == "ogg" and _ends_inside_a_page(reader):
            self.damage = self.damage or "its last page is incomplete"

    def _decode(self, media: "av.container.InputContainer", head: bytes) -> Iterator[Block]:
        """Frames are gathered in FFmpeg's own queue: making an array of each would double the time."""
        import av

        stream = media.streams.best("audio") or media.streams.audio[0]
        assert isinstance(stream, av.AudioStream)
        self._keep_tags({**stream.metadata, **media.metadata})
        queue, block_size, seconds = av.AudioFifo(), 0, 0.0
        for frame in self._frames(media, stream):
            frame.pts = None
            try:
                queue.write(frame)
            except ValueError:  # the rate, layout or sample format has changed
                yield from _drain(queue)
                queue, block_size = av.AudioFifo(), 0
                queue.write(frame)
            if queue.samples >= block_size:
                block_size = BLOCK_SECONDS * max(frame.sample_rate, 1)
                seconds += queue.samples * BLOCK_SECONDS / block_size
                yield from _drain(queue)
        seconds += queue.samples * BLOCK_SECONDS / max(block_size, 1)
        yield from _drain(queue)
        if seconds < (promised := _promised_seconds(media, stream, head)) - 0.25:
            self.damage = self.damage or f"{seconds:.1f} s of {promised:.1f} s are there"

    def _frames(
        self, media: "av.container.InputContainer", stream: "av.AudioStream"
    ) -> Iterator["av.AudioFrame"]:
        import av

        if stream.codec_context is None:
            self.damage = "no decoder for its codec"
            return
        decode = stream.codec_context.decode
        frame, failures = None, 0
        try:
            for packet in media.demux(stream):
                try:
                    for frame in decode(packet):
                        failures = 0
                        yield frame
                except av.FFmpegError as error:
                    self.damage = error.strerror or "a frame does not decode"
                    failures += 1
                    if failures > MAX_FAILED_PACKETS:
                        return
                    if frame is not None and packet.duration and packet.time_base:
                        yield _silence(frame, float(packet.duration * packet.time_base))
        except av.FFmpegError as error:
            self.damage = error.strerror or "a packet cannot be read"
        except IndexError:  # PyAV, when a stream appears that the header did not announce
            self.damage = "its streams change part way"

    def _fall_back(self, reader: "_Reader", cause: str) -> Iterator[Block]:
        import soundfile

        refusal = InvalidValueError(f"{self.name} cannot be decoded as audio: {cause}. Check that it plays.")
        if not reader.seekable():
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


def _promised_seconds(media: "av.container.InputContainer", stream: "av.AudioStream", head: bytes) -> float:
    """The length that the header states, or 0 where FFmpeg would only be estimating it."""
    name = media.format.name
    if name == "wav":  # FFmpeg trims the stated length to the size of the file
        size = int.from_bytes(head.partition(b"data")[2][:4], "little")
        is_placeholder = size >= 0x7FFF0000  # left by a program that wrote to a pipe
        bit_rate = stream.codec_context.bit_rate if stream.codec_context else 0
        return 8 * size / bit_rate if bit_rate and not is_placeholder else 0
    if name == "matroska,webm" and len(media.streams) == 1:
        return (media.duration or 0) / 1e6 - float((stream.start_time or 0) * (stream.time_base or 0))
    has_frame_count = name == "mp3" and bool(stream.start_time)  # the same header gives the encoder's delay
    if has_frame_count or name in ("aiff", "flac") or "mp4" in name:
        return float((stream.duration or 0) * (stream.time_base or 0))
    return 0


def _ends_inside_a_page(reader: "_Reader") -> bool:
    """Ogg states no length, but each page does: 27 bytes of header, a list of sizes, and the data."""
    if not reader.seekable():
        return False
    reader.seek(max(reader.seek(0, os.SEEK_END) - MAX_OGG_PAGE, 0))
    _, found, page = reader.read(MAX_OGG_PAGE).rpartition(b"OggS\0")
    return bool(found) and (len(page) < 22 or len(page) < 22 + page[21] + sum(page[22 : 22 + page[21]]))


def _drain(queue: "av.AudioFifo") -> Iterator[Block]:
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


def _silence(like: "av.AudioFrame", seconds: float) -> "av.AudioFrame":
    """What stands in for a lost packet, so that later offsets stay true."""
    import av

    samples = max(1, round(min(seconds, BLOCK_SECONDS) * like.sample_rate))
    frame = av.AudioFrame(like.format.name, like.layout, samples)
    frame.sample_rate = like.sample_rate
    for plane in frame.planes:
        plane.update(bytes(plane.buffer_size))
    return frame


class _Reader:
    """A file as the decoders see it: starting where it stood, and with only the suffix of its name."""

    def __init__(self, file: Any, name: str) -> None:
        self._file = file
        self._start: int | None = file.tell() if getattr(file, "seekable", bool)() else None
        # read1 returns what a live pipe has, where read would wait for a full buffer.
        self._read = getattr(file, "read1", file.read) if self._start is None else file.read
        self.head = self._peeked = bytes(file.read(512))
        if self._start is not None:
            self._peeked = b""
            file.seek(self._start)
        self._failure: BaseException | None = None
        next(reads := self._reads())
        self.read = reads.send
        # Formats without a header, such as .gsm, are known by their suffix alone.
        suffix = re.search(r"\.[A-Za-z0-9]{1,5}\Z", name)
        self.name = "audio" + (suffix[0] if suffix and suffix[0].lower() != ".raw" else "")

    def needs_seeking(self) -> bool:
        """Whether this is a pipe carrying an MP4 whose index comes last."""
        return not self.seekable() and self.head[4:8] == b"ftyp" and b"moov" not in self.head

    def _reads(self) -> Generator[bytes, int, None]:
        """`read` resumes this inside its `try`. A method would meet a pending Ctrl-C before reaching one."""
        data = b""
        try:
            while True:
                size = yield data
                if self._peeked:
                    data, self._peeked = self._peeked[:size], self._peeked[size:]
                else:
                    data = bytes(self._read(size))
        except GeneratorExit:
            raise
        except BaseException as failure:
            self._failure = failure
        while True:
            yield b""

    def raise_failure(self) -> None:
        """The decoders would take Ctrl-C or a failed read for the end of the file, so it is kept for this."""
        if self._failure is not None:
            raise self._failure

    def seekable(self) -> bool:
        return self._start is not None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            self._file.seek(offset + (self._start or 0) * (whence == os.SEEK_SET), whence)
            return self.tell()
        except (OSError, ValueError, OverflowError):  # a damaged header can point anywhere
            return -1
        except BaseException as failure:
            self._failure = failure
            return -1

    def tell(self) -> int:
        return int(self._file.tell()) - (self._start or 0)
