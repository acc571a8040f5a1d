"""Cutting text into shingles: its runs of a few words or characters, whatever their case and punctuation."""

import functools
import unicodedata
from collections.abc import Iterable, Iterator, Set
from typing import Any, NamedTuple

from fpdb._kernels.words import Cutter, Role
from fpdb.caching import cached_property
from fpdb.errors import InvalidTypeError, InvalidValueError
from fpdb.kinds.sets import SHINGLE_CHARACTERS, SHINGLE_WORDS

# Shorter runs recur in unrelated texts, and each changed word spoils as many shingles as they have words.
USUAL_WORDS = 3

# Chinese and Japanese put no spaces between words, so there each character counts as one.
_IDEOGRAPHS = ((0x3040, 0x30FF), (0x3400, 0x9FFF))
# Combining accents, and the Indic scripts, whose vowel signs are not letters to Python.
_PARTS_OF_WORDS = ((0x300, 0x36F), (0x900, 0x963), (0x966, 0xE7F))
# Thai, Lao, Burmese and Khmer have no spaces either. There a letter with its vowel signs counts as a word.
_CLUSTERED = ((0xE00, 0xEFF), (0x1000, 0x109F), (0x1780, 0x17FF))
_LEADING_VOWELS = ((0xE40, 0xE44), (0xEC0, 0xEC4))
_TRAILING_VOWELS = (0xE30, 0xE32, 0xE45, 0xEB0, 0xEB2)
# Each version of Unicode adds thousands of these, and every Python must cut them alike.
_RARE_IDEOGRAPHS = ((0x20000, 0x3FFFF),)
_EMOJI = ((0x231A, 0x23FF), (0x2600, 0x27BF), (0x2B00, 0x2B55), (0x1F000, 0x1FAFF))


def _within(point: int, ranges: Iterable[tuple[int, int]]) -> bool:
    return any(first <= point <= last for first, last in ranges)


def _role_in_release_1(point: int) -> Role:
    if _within(point, _IDEOGRAPHS):
        return Role.ALONE
    is_letter = chr(point).isalnum() or point == ord("_") or _within(point, _PARTS_OF_WORDS)
    return Role.LETTER if is_letter else Role.GAP


def _role(point: int) -> Role:
    category = unicodedata.category(chr(point))
    if _within(point, _CLUSTERED) and category != "Nd":
        if category[0] == "M" or point in _TRAILING_VOWELS:
            return Role.MARK
        if _within(point, _LEADING_VOWELS):
            return Role.LEADING
        return Role.ALONE if category[0] == "L" else Role.GAP
    # Emoji that this Python does not know yet are unassigned, and skin tones are "Sk".
    if _within(point, _EMOJI) and category in ("So", "Cn"):
        return Role.EMOJI
    return Role.LETTER if _within(point, _RARE_IDEOGRAPHS) else _role_in_release_1(point)


@functools.cache
def _cutter(as_release_1: bool) -> Cutter:
    return Cutter(_role_in_release_1 if as_release_1 else _role)


class Shingling(NamedTuple):
    size: int = USUAL_WORDS
    by_characters: bool = False
    as_release_1: bool = False
    """Release 1 ignored emoji and took a run of Thai for one word. Its databases are still searched so."""

    @classmethod
    def of(cls, words: int | None, characters: int | None) -> "Shingling":
        if words and characters:
            raise InvalidValueError("A shingle is some words or some characters. Give only one of the two.")
        return cls(characters, True) if characters else cls(words or USUAL_WORDS)

    def __str__(self) -> str:
        return f"{self.size}-{'character' if self.by_characters else 'word'}"

    def words(self, text: str) -> bytes:
        """The text in UTF-8, reduced to its words with one space between them."""
        text, cutter = unicodedata.normalize("NFKC", text).casefold(), _cutter(self.as_release_1)
        cut, words, emoji = cutter.cut(text, self.by_characters, not self.by_characters)
        # Among words, emoji are like punctuation. Where they are the most of a text, they are its words.
        return cutter.cut(text, True, True)[0] if emoji > words else cut

    def cut(self, text: str) -> frozenset[str]:
        words = self.words(text).decode()
        units = words if self.by_characters else words.split(" ")
        starts = range(max(len(units) - self.size, 0) + 1 if words else 0)
        return frozenset(
            ("" if self.by_characters else " ").join(units[at : at + self.size]) for at in starts
        )


class Shingles(Set[str]):
    """A set of strings that is made only if it is looked at. A database hashes the text directly."""

    def __init__(self, text: str, shingling: Shingling | None) -> None:
        self.text, self._shingling = text, shingling

    @cached_property
    def _set(self) -> frozenset[str]:
        return (self._shingling or Shingling()).cut(self.text)

    def __contains__(self, shingle: object) -> bool:
        return shingle in self._set

    def __iter__(self) -> Iterator[str]:
        return iter(self._set)

    def __len__(self) -> int:
        return len(self._set)

    def __repr__(self) -> str:
        return repr(set(self._set))

    @classmethod
    def _from_iterable(cls, shingles: Iterable[Any]) -> set[Any]:
        return set(shingles)

    def intersection(self, *others: Iterable[Any]) -> set[str]:
        return set(self._set).intersection(*others)

    def union(self, *others: Iterable[Any]) -> set[Any]:
        return set(self._set).union(*others)


def shingles(text: str, words: int | None = None, characters: int | None = None) -> Shingles:
    """Cut a text into shingles, exactly as the command does, to add it to `Sets` or to search for it.

    Case and punctuation do not count. In scripts without spaces a character counts as a word. A text that is
    shorter than a shingle is one shingle.

    Args:
        text: The text.
        words: The words in a shingle. By default a database cuts the text by its own settings, and any other
            use sees runs of three words.
        characters: The characters in a shingle, in place of `words`.

    Returns:
        A read-only set of strings. Its attribute `text` is the text.

    Raises:
        InvalidTypeError: The text is not a str.
        InvalidValueError: A size is out of its range, or both are given.
    """
    if not isinstance(text, str):
        raise InvalidTypeError(
            f"Shingles are cut from a str, not from {type(text).__name__}. Decode it first."
        )
    if words is None and characters is None:
        return Shingles(text, None)
    words = SHINGLE_WORDS._replace(name="words").checked(words)
    characters = SHINGLE_CHARACTERS._replace(name="characters").checked(characters)
    return Shingles(text, Shingling.of(words, characters))
