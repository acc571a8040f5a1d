"""Text files as people save them: in any Unicode encoding or a code page, with any line ends."""

import codecs
import contextlib
import functools
import io
import os
import re
import shutil
import sys
import tempfile
import unicodedata
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from typing import IO, Any, BinaryIO

from fpdb.cli.files import STDIN
from fpdb.errors import InvalidValueError
from fpdb.ingest.lists.base import Reading, fault, title

MAX_LINE = 1 << 24
SHINGLE_WORDS = 3

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "surrogateescape") for byte in range(128, 256)}
# Chinese and Japanese put no spaces between words, so there each character counts as one.
_UNSPACED = "\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"[{_UNSPACED}]|(?:[^\W{_UNSPACED}]|[\u0300-\u036f\u0900-\u0963\u0966-\u0e7f])+")


def open_bytes(path: str) -> BinaryIO:
    """The file from its start. A pipe is kept in a temporary file, because lists are looked at before use."""
    try:
        if path != STDIN and os.path.isfile(path):
            return open(path, "rb")
        spool = _spool(sys.stdin if path == STDIN else path).fileno()
        os.lseek(spool, 0, os.SEEK_SET)
        return open(spool, "rb", closefd=False)
    except OSError as error:
        raise InvalidValueError(f"{title(path)} cannot be read: {error.strerror or error}.") from None


@functools.cache
def _spool(source: Any) -> IO[bytes]:
    spool = tempfile.TemporaryFile()  # noqa: SIM115
    with open(source, "rb") if isinstance(source, str) else contextlib.nullcontext(source.buffer) as pipe:
        spool.write(start := pipe.read(4 * MAX_LINE + 8))
        # What has no line end by now will be refused, and may be an endless device.
        if b"\n" in start or b"\r" in start:
            shutil.copyfileobj(pipe, spool)
    spool.flush()
    return spool


def lines(path: str, encoding: str | None) -> Iterator[str]:
    """Each line with its end. Bytes that are not UTF-8 are read as Windows-1252, with a warning."""
    with open_bytes(path) as file:
        declared = _declared(file.read(4096)) or encoding
        file.seek(0)
        errors = "strict" if declared and declared != "utf-8" else "surrogateescape"
        text = io.TextIOWrapper(file, declared or "utf-8", errors, newline="")
        number, warned = 0, False
        try:
            while line := text.readline(MAX_LINE + 1):
                number += 1
                if len(line) > MAX_LINE:
                    raise fault(path, number, f"it is longer than {MAX_LINE:,} characters. Split it.")
                if "\0" in line:
                    raise fault(path, number, "this is not text. Save it as CSV, JSON Lines or plain text.")
                if not line.isascii():
                    line = line.lstrip("\ufeff")  # also where files were joined
                    if _UNDECODED.search(line) and encoding != "utf-8":
                        line = line.translate(_WINDOWS_1252)
                        if not warned:
                            warned = True
                            message = "is not UTF-8, so it was read as Windows-1252. See --encoding."
                            warnings.warn(f"{title(path)}, line {number} {message}", stacklevel=1)
                yield line
        except UnicodeError:
            raise InvalidValueError(
                f"{title(path)} is not valid {declared} after line {number}. Give the right --encoding."
            ) from None


def _declared(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero bytes of its ASCII characters.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_shingles(path: str, reading: Reading) -> set[str]:
    return shingles(lines(path, reading.encoding))


def shingles(text: Iterable[str]) -> set[str]:
    """Every run of three words, whatever their case and punctuation. A shorter text is one shingle."""
    found = set()
    window: deque[str] = deque(maxlen=SHINGLE_WORDS)
    for line in text:
        for word in _WORD.findall(unicodedata.normalize("NFKC", line).casefold()):
            window.append(word)
            if len(window) == SHINGLE_WORDS:
                found.add(" ".join(window))
    return found or ({" ".join(window)} if window else set())
