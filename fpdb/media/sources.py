"""The paths and files that media is read from."""

import io
import os
import re
import stat
from dataclasses import KW_ONLY, dataclass
from typing import IO, Any, NamedTuple

from fpdb.arguments import whole_number
from fpdb.errors import InvalidTypeError, InvalidValueError

MIN_RATE = 1_000
MAX_RATE = 3_072_000
MAX_CHANNELS = 64
RAW_ENCODINGS = (
    *("u8", "s8", "alaw", "mulaw"),
    *(kind + order for kind in ("s16", "u16", "s24", "s32", "f32", "f64") for order in ("le", "be")),
)


class RawFormat(NamedTuple):
    encoding: str
    rate: int
    channels: int


def raw_format(text: str) -> RawFormat:
    """Parse a description of samples without a header, such as "s16le:44100:2"."""
    if not isinstance(text, str):
        raise InvalidTypeError(f'raw must be a str such as "s16le:44100:2", not {text!r}.')
    parts = re.fullmatch(r"(\w+):([0-9]{1,9}):([0-9]{1,9})", text.lower().replace("_", ""))
    if not parts:
        raise InvalidValueError(f"{text!r} is not ENCODING:RATE:CHANNELS, such as s16le:44100:2.")
    if parts[1] not in RAW_ENCODINGS:
        raise InvalidValueError(f"{parts[1]!r} is not one of the encodings {', '.join(RAW_ENCODINGS)}.")
    rate = whole_number("The rate", int(parts[2]), MIN_RATE, MAX_RATE)
    return RawFormat(parts[1], rate, whole_number("The number of channels", int(parts[3]), 1, MAX_CHANNELS))


@dataclass(frozen=True)
class AudioFile:
    """A file of sound together with how to read it. It can be passed wherever the file alone can.

    Args:
        file: A path, or a binary file or pipe.
        track: Which audio track of a video to read, counted from 1. By default it is the file's main one.
        raw: For samples without a header, their encoding, rate and number of channels, as "s16le:44100:2".

    Raises:
        InvalidTypeError: An argument has the wrong type.
        InvalidValueError: `track` is below 1, or `raw` is not understood.
    """

    file: str | os.PathLike[str] | IO[bytes]
    _: KW_ONLY
    track: int | None = None
    raw: str | None = None

    def __post_init__(self) -> None:
        if name_of(self.file) is None:
            raise InvalidTypeError(f"file must be a path or a binary file, not {type(self.file).__name__}.")
        if self.track is not None:
            object.__setattr__(self, "track", whole_number("track", self.track, 1))
        if self.raw is not None:
            raw_format(self.raw)


def is_binary_file(source: object) -> bool:
    return hasattr(source, "read") and not hasattr(source, "encoding")


def can_seek(file: Any) -> bool:
    """On Windows a pipe says that it can, and then seeking does nothing."""
    if not getattr(file, "seekable", bool)():
        return False
    raw = getattr(file, "raw", file)
    return not (isinstance(raw, io.FileIO) and stat.S_ISFIFO(os.fstat(raw.fileno()).st_mode))


def name_of(source: object) -> str | None:
    """What messages call a path or a binary file. None for anything else."""
    if isinstance(source, str | os.PathLike):
        return os.fsdecode(source)
    if not is_binary_file(source):
        return None
    if getattr(source, "closed", False):
        raise InvalidValueError("The file is closed. Pass it while it is open, or pass its path.")
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "The stream"
