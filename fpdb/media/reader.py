"""A Python file as the decoders see it."""

import os
import re
from collections.abc import Generator
from typing import Any

from fpdb.media.sources import can_seek


class Reader:
    """A file as the decoders see it: starting where it stood, and with only the suffix of its name."""

    def __init__(self, file: Any, name: str) -> None:
        self._file = file
        self._start: int | None = file.tell() if can_seek(file) else None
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
        self.suffix = suffix[0].lower() if suffix and suffix[0].lower() != ".raw" else ""
        self.name = "audio" + self.suffix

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

    def peek(self, offset: int, size: int) -> bytes:
        """Bytes of a file that can seek, without moving on."""
        position = self.tell()
        data = self.read(size) if self.seek(offset) == offset else b""
        self.seek(position)
        return data

    def size(self) -> int:
        """Of a file that can seek."""
        position, size = self.tell(), self.seek(0, os.SEEK_END)
        self.seek(position)
        return size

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
