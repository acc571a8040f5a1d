"""Text files as people save them: in any Unicode encoding or a code page, with any line ends."""

import codecs
import io
import re
from collections.abc import Iterator

from fpdb.errors import InvalidValueError
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import Source

MAX_LINE = 1 << 24  # characters
CHUNK_BYTES = 1 << 19

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "surrogateescape") for byte in range(128, 256)}
_CONTROLS = re.compile(rb"[\0-\x07\x0e-\x19\x1c-\x1f]")  # 23 of 256 bytes, so 9% of compressed data
_NOT_TEXT = re.compile(rb"%PDF-|%!PS|\{\\rtf|PK\x03\x04")


def is_text(source: Source) -> bool:
    try:
        return not _is_binary(source.start(4096))
    except InvalidValueError:
        return False


def _is_binary(start: bytes) -> bool:
    if _declared(start):
        return False
    return bool(
        b"\0" in start or _NOT_TEXT.match(start) or len(_CONTROLS.findall(start)) > 2 + len(start) / 40
    )


def _declared(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero bytes of its ASCII characters.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def count_lines(text: str) -> int:
    """Its line ends."""
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def split_lines(text: str) -> list[str]:
    """Each with its end. `str.splitlines` would also split at form feeds and Unicode's separators."""
    return io.StringIO(text, newline="").readlines()


def chunks(source: Source, options: ReadOptions, default: str | None = None) -> Iterator[tuple[int, str]]:
    """Pieces of the text, each with the number of the line on which it begins.

    Bytes that are not UTF-8 are read as Windows-1252, and the source gets a warning.
    """
    with source.open() as file:
        data = file.read(CHUNK_BYTES)
        encoding = _declared(data[:4096]) or options.encoding or default or "utf-8"
        if not encoding.startswith(("utf-16", "utf-32")) and _is_binary(data[:4096]):
            raise _not_text(source, 1 + data.count(b"\n", 0, max(data.find(b"\0"), 0)))
        decoder = codecs.getincrementaldecoder(encoding)(
            "surrogateescape" if encoding == "utf-8" else "strict"
        )
        line, held, at_line_start = 1, "", True
        while True:
            try:
                text = held + decoder.decode(data, not data)
            except UnicodeError:
                raise InvalidValueError(
                    f"{source.title} is not valid {encoding} after line {line - 1}. "
                    f"Give the right {options.spelled('encoding')}."
                ) from None
            text, held = (text[:-1], "\r") if data and text.endswith("\r") else (text, "")
            if (at := text.find("\0")) >= 0:
                raise _not_text(source, line + count_lines(text[:at]))
            if not text.isascii():
                text = text.lstrip("\ufeff") if at_line_start else text
                text = _repaired(source, options, text, line)
            if text:
                yield line, text
                line, at_line_start = line + count_lines(text), text[-1] in "\r\n"
            if not data:
                return
            data = file.read(CHUNK_BYTES)


def _not_text(source: Source, line: int) -> InvalidValueError:
    return source.fault(line, "this is not text. Unpack it, or save it as CSV, JSON or plain text.")


def _repaired(source: Source, options: ReadOptions, text: str, line: int) -> str:
    if "\ufeff" in text:  # where files were joined
        text = re.sub("(?<=[\r\n])\ufeff+", "", text)
    if options.encoding == "utf-8" or not (found := _UNDECODED.search(text)):
        return text
    source.warnings.setdefault(
        "encoding",
        f"{source.title}, line {line + count_lines(text[: found.start()])} is not UTF-8, so it was read as "
        f"Windows-1252. See {options.spelled('encoding')}.",
    )
    return text.translate(_WINDOWS_1252)


def blocks(source: Source, options: ReadOptions) -> Iterator[tuple[int, str]]:
    """The same in whole lines."""
    line, text, rest = 1, "", ""
    for line, text in chunks(source, options):  # `rest` has no line end, so it began on this line too
        if len(rest) + len(text) > MAX_LINE and len(rest) + len(split_lines(text)[0]) > MAX_LINE:
            raise source.fault(line, f"it is longer than {MAX_LINE:,} characters. Split it.")
        if end := max(text.rfind("\n"), text.rfind("\r")) + 1:
            yield line, rest + text[:end]
            rest = text[end:]
        else:
            rest += text
    if rest:
        yield line + count_lines(text), rest


def lines(source: Source, options: ReadOptions) -> Iterator[str]:
    return (line for _, block in blocks(source, options) for line in split_lines(block))
