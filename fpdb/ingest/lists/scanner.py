"""Reading a JSON document piece by piece, in bounded memory."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

from fpdb.errors import InvalidValueError
from fpdb.ingest import text
from fpdb.ingest.options import ReadOptions
from fpdb.ingest.sources import Source

Numbered = tuple[int, Any]
"""A value, after the line on which it begins."""

_SPACE = re.compile(r"[ \t\r\n]*")


def not_json(source: Source, line: int, error: Exception) -> InvalidValueError:
    if isinstance(error, RecursionError):
        return source.fault(line, "it is nested too deeply. Flatten it.")
    cause = error.msg if isinstance(error, json.JSONDecodeError) else "a number is too long"
    return source.fault(
        line, f"it is not JSON ({cause}). Correct it, or copy the file again if it is cut off."
    )


class TooLong(Exception):
    """The next value exceeds the limit. None of it has been consumed."""


class Scanner:
    """Steps through the outer levels of a document, and leaves the values inside to Python's decoder."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source, self._chunks = source, text.chunks(source, options)
        self._decode = json.JSONDecoder().raw_decode
        self._buffer, self._at, self._dropped = "", 0, 0
        self.line = 1

    @property
    def position(self) -> int:
        return self._dropped + self._at

    def _extend(self) -> bool:
        """Double what is ahead, so that a long value is decoded only a few times over."""
        ahead = self._buffer[self._at :]
        more = [piece for _, piece in itertools.islice(self._chunks, 1 + len(ahead) // text.CHUNK_BYTES)]
        self._buffer, self._at, self._dropped = "".join([ahead, *more]), 0, self.position
        return bool(more)

    def _advance(self, end: int) -> None:
        self.line += self._buffer.count("\n", self._at, end)
        self._at = end

    def peek(self) -> str:
        """The next character that is not a space, or "" at the end."""
        while True:
            self._advance(_SPACE.match(self._buffer, self._at).end())  # type: ignore[union-attr]
            if self._at < len(self._buffer) or not self._extend():
                return self._buffer[self._at : self._at + 1]

    def begins(self, pattern: str) -> bool:
        if len(self._buffer) - self._at < 4096:
            self._extend()
        return re.compile(pattern).match(self._buffer, self._at) is not None

    def _decoded(self) -> tuple[Any, int]:
        self.peek()
        while True:
            fault: Exception | None = None
            try:
                value, end = self._decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                fault, end = error, len(self._buffer) if error.msg.startswith("Unterminated") else error.pos
            except (ValueError, RecursionError) as error:
                raise not_json(self._source, self.line, error) from None
            # Near the buffer's end, a number may go on and a fault may be only the cut.
            if end > len(self._buffer) - 32:
                if len(self._buffer) - self._at > text.MAX_LINE:
                    raise TooLong
                at = self._at
                if self._extend():
                    continue
                end -= at
            if fault is None:
                return value, end
            raise not_json(self._source, self.line + self._buffer[self._at : end].rstrip().count("\n"), fault)

    def value(self, *, keep: bool = False) -> Any:
        value, end = self._decoded()
        if not keep:
            self._advance(end)
        return value

    def is_last_value(self) -> bool:
        try:
            end = self._decoded()[1]
        except TooLong:
            return True
        return not self._buffer[end : end + 4096].strip()

    def _take(self, expected: str) -> str:
        if not (found := self.peek()) or found not in expected:
            error = json.JSONDecodeError(f"Expecting {' or '.join(map(repr, expected))}", "", 0)
            raise not_json(self._source, self.line, error)
        self._at += 1
        return found

    def _inside(self, opening: str, closing: str) -> Iterator[None]:
        self._take(opening)
        if self.peek() == closing:
            self._take(closing)
            return
        while True:
            self.peek()
            yield
            if self._take("," + closing) == closing:
                return

    def elements(self) -> Iterator[Numbered]:
        return ((self.line, self.value()) for _ in self._inside("[", "]"))

    def keys(self) -> Iterator[str]:
        """The caller consumes each key's value."""
        for _ in self._inside("{", "}"):
            if self.peek() != '"':
                self._take('"')
            key = self.value()
            self._take(":")
            self.peek()
            yield key
