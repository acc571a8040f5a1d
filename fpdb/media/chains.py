"""Cuts a stream into links, each of which FFmpeg can read as one file.

FFmpeg learns the tracks and their formats once, when it opens a file. A live stream changes them: a station
chains Ogg files, a recorder starts again with a new header, or a transport stream moves its sound to another
track. So a link ends where a new file begins, or where bytes keep coming and no sound comes out of them.
"""

import re
from collections.abc import Callable

from fpdb.media import headers

_OGG = re.compile(rb"OggS\0\x02\0{8}")
_WAV = re.compile(rb"RIFF....WAVE(?:fmt |JUNK|LIST|bext)", re.DOTALL)
_FLAC = re.compile(rb"fLaC[\0\x80]\0\0\x22")
_MATROSKA = re.compile(rb"\x1a\x45\xdf\xa3.{1,8}\x42\x86\x81\x01", re.DOTALL)
_LONGEST_SIGNATURE = 16

# In bytes. A link has stalled after 8 times the widest gap between its packets of sound, within these limits.
# The first is 8 s of radio at 128 kbit/s, and the second 6 s of broadcast video at 20 Mbit/s.
_LEAST_PATIENCE, _MOST_PATIENCE = 1 << 17, 1 << 24
_READ_SIZE = 1 << 16
_STEP = 1 << 15  # FFmpeg finds a format behind twice as much rubbish, so no sound is stepped over.
_LEAST_LINK = 2048  # bytes that are worth opening


class Chain:
    """A file that reads as the current link. Positions count from the start of the stream."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read
        self._buffer = bytearray()
        self._buffer_start = 0
        self._is_exhausted = False
        self._widest_gap = 0
        self.heard = 0
        """Where the last sound was."""
        self._begin(0)

    def _begin(self, start: int) -> None:
        self._start = self.position = start
        self._end: int | None = None
        self._watched_from: int | None = None
        self._is_replayable = True
        # The signature of FLAC also occurs inside Ogg and Matroska, so it begins a file only after FLAC.
        head = self.peek(0, _LONGEST_SIGNATURE)
        self._signatures = [_OGG, _WAV, *(each for each in (_FLAC, _MATROSKA) if each.match(head))]
        self._searched = start + max(headers.ogg_opening_size(self.peek), 1)
        self.wav_samples = headers.wav_samples(self.peek)
        self._trailer = None if self.wav_samples is None else start + sum(self.wav_samples)

    def peek(self, offset: int, size: int) -> bytes:
        """Bytes of a link that has just begun."""
        return self._slice(self._start + offset, self._start + offset + size)

    def tail(self) -> bytes:
        """The last bytes that were read, enough to hold a page of Ogg."""
        start = max(self.position - headers.MAX_OGG_PAGE, self._start)
        return self._slice(start, self.position)

    def read(self, size: int) -> bytes:
        if self._watched_from is not None:
            patience = min(max(8 * self._widest_gap, _LEAST_PATIENCE), _MOST_PATIENCE)
            if self.position - max(self.heard, self._watched_from) > patience:
                return b""
        kept = self.position - (2 * _MOST_PATIENCE if self._is_replayable else headers.MAX_OGG_PAGE)
        kept = max(kept, min(max(self.heard, self._start), self.position - headers.MAX_OGG_PAGE))
        if kept > self._buffer_start:
            del self._buffer[: kept - self._buffer_start]
            self._buffer_start = kept
        data = self._slice(self.position, min(self.position + size, self._readable()))
        self.position += len(data)
        return data

    def opened(self, *, is_joinable: bool) -> None:
        """Only a format that can be joined at any packet may stall, since only that can be resumed."""
        self._watched_from, self._is_replayable = self.position if is_joinable else None, is_joinable

    def hear(self, offset: int) -> None:
        """Note that sound was decoded up to this offset in the link."""
        self._widest_gap = max(self._widest_gap, self._start + offset - max(self.heard, self._start))
        self.heard = min(max(self._start + offset, self.heard), self.position)

    def resume(self, *, has_failed: bool) -> bool:
        """Begin a link after the last sound, or a step further into rubbish. False if nothing is left."""
        start = (
            self.heard if self.heard > self._start else self._start + _STEP if has_failed else self.position
        )
        start = max(min(start, self.position), self._buffer_start)
        self._fill(start + _LEAST_LINK)
        end = self._buffer_start + len(self._buffer) if self._end is None else self._end
        if start == self._start or end - start < _LEAST_LINK:
            return False
        self._begin(start)
        return True

    def skip(self, most_bytes: int) -> bool:
        """Begin a link at the next file. False if none comes within so many bytes of the last sound."""
        self._watched_from, self._is_replayable, self._trailer = None, False, None
        while self.read(_READ_SIZE):
            if self.position - self.heard > most_bytes:
                return False
        if not self._slice(self.position, self.position + 1):
            return False
        self._begin(self.position)
        return True

    def _readable(self) -> int:
        """How far the link is known to go on. It waits for more of the stream only if that is no further."""
        if self.position == self._trailer:
            self._drop_trailer()
        if self._end is None:
            self._fill(self.position + _LONGEST_SIGNATURE + 1)
            found = (
                each.search(self._buffer, self._searched - self._buffer_start) for each in self._signatures
            )
            starts = [self._buffer_start + match.start() for match in found if match]
            buffer_end = self._buffer_start + len(self._buffer)
            self._searched = max(self._searched, buffer_end - _LONGEST_SIGNATURE)
            if starts or self._is_exhausted:
                self._end = min(starts, default=buffer_end)
        end = self._searched if self._end is None else self._end
        return end if self._trailer is None else min(end, self._trailer)

    def _drop_trailer(self) -> None:
        """A WAV is read beyond its stated size, but tags that follow its samples are not sound."""
        assert self.wav_samples
        padding, self._trailer = self.wav_samples.size % 2, None
        while size := headers.chunk_size(self._slice(self.position + padding, self.position + padding + 8)):
            self._fill(self.position + padding + size)
            start = self.position - self._buffer_start
            del self._buffer[start : start + padding + size]
            padding, self._searched, self._end = 0, self.position, None

    def _slice(self, start: int, stop: int) -> bytes:
        self._fill(stop)
        return bytes(self._buffer[start - self._buffer_start : stop - self._buffer_start])

    def _fill(self, stop: int) -> None:
        while self._buffer_start + len(self._buffer) < stop and not self._is_exhausted:
            data = self._read(_READ_SIZE)
            self._buffer += data
            self._is_exhausted = not data
