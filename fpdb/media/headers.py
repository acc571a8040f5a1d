"""What the headers of WAV and Ogg state. FFmpeg reads them too, but does not pass these facts on."""

import re
from collections.abc import Callable
from typing import NamedTuple

Peek = Callable[[int, int], bytes]
"""From an offset and a size to those bytes of a file."""

OGG_PAGE = b"OggS\0"
MAX_OGG_PAGE = 65_307
MAX_CHUNK = 1 << 24  # bytes of tags and pictures beside the samples of a WAV
_MAX_PARTS = 1_000  # chunks before the samples of a WAV, or tracks in an Ogg

_CHUNK_NAME = re.compile(rb"(?!RIFF)[A-Za-z_][A-Za-z0-9_ ]{3}")
_PLACEHOLDER = 0x7FFF0000  # Programs that write a WAV to a pipe state this size or more.


class WavSamples(NamedTuple):
    start: int
    size: int

    @property
    def is_placeholder(self) -> bool:
        return self.size >= _PLACEHOLDER


def is_wav(head: bytes) -> bool:
    return head[8:12] == b"WAVE"


def is_transport_stream(head: bytes) -> bool:
    """Its packets have 188 bytes and begin with a G. Those of camcorders have 4 more bytes in front."""
    return head[0:377:188] == b"GGG" or head[4:389:192] == b"GGG"


def wav_samples(peek: Peek) -> WavSamples | None:
    """Where the header of a WAV says that its samples are."""
    head, offset = peek(0, 12), 12
    for _ in range(_MAX_PARTS if is_wav(head) else 0):
        if offset > MAX_CHUNK or len(chunk := peek(offset, 8)) < 8:
            break
        size = int.from_bytes(chunk[4:], "big" if head.startswith(b"RIFX") else "little")
        if chunk.startswith(b"data"):
            return WavSamples(offset + 8, size)
        offset += 8 + size + size % 2
    return None


def chunk_size(header: bytes) -> int:
    """The size of the RIFF chunk that begins with these 8 bytes, or 0 if they are more likely samples."""
    size = int.from_bytes(header[4:8], "little")
    return 8 + size + size % 2 if len(header) == 8 and _CHUNK_NAME.match(header) and size < MAX_CHUNK else 0


def ogg_page_size(page: bytes) -> int:
    """A page has 27 bytes of header, a list of sizes, and the data."""
    return 27 + (page[26] + sum(page[27 : 27 + page[26]]) if len(page) >= 27 else 0)


def ogg_opening_size(peek: Peek) -> int:
    """The size of the pages that open an Ogg, of which there is one for each track."""
    size = 0
    for _ in range(_MAX_PARTS):
        if not (page := peek(size, 27 + 255)).startswith(OGG_PAGE + b"\x02"):
            break
        size += ogg_page_size(page)
    return size


def ends_inside_an_ogg_page(tail: bytes) -> bool:
    start = tail.rfind(OGG_PAGE)
    return start >= 0 and len(tail) - start < ogg_page_size(tail[start:])
