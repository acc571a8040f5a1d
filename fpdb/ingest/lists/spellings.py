"""How a column spells its hashes. The first rows decide, and every row is then held to that spelling."""

import binascii
import contextlib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpdb.ingest.lists.base import RowFault
from fpdb.ingest.messages import quoted
from fpdb.ingest.options import ReadOptions

Matrix = NDArray[np.uint8]

_PATTERNS = {
    "binary": re.compile(r"(?:0b)?([01]{8,})"),
    "decimal": re.compile(r"(-?[0-9]{1,4000})"),
    "hex": re.compile(r"(?:0[xX]|\\x)?([0-9a-fA-F]+)"),  # PostgreSQL writes bytes as \x00ff
    "base64": re.compile(r"([A-Za-z0-9+/_-]{2,})={0,2}"),
}
_ROUNDED = re.compile(r"-?(?:[0-9]+(?:[.,][0-9]+[eE][+-]?|[eE][+-])[0-9]+|[0-9]{10,}[.,]0+)")
_GROUPED = re.compile(r"-?[0-9]{1,3}(?:[,. \xa0\u202f'][0-9]{3}){3,}")
_URL_SAFE = str.maketrans("-_", "+/")


def bare(cell: str) -> str:
    """A spreadsheet keeps a cell as text when it is written '00ff or ="00ff"."""
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")


def digits_of(cell: str, spelling: str) -> str | None:
    found = _PATTERNS[spelling].fullmatch(bare(cell))
    return found[1] if found else None


def hex_lengths(bits: int) -> set[int]:
    """The numbers of digits that a hash may have: whole digits, or whole bytes."""
    return {-(-bits // 4), 2 * -(-bits // 8)}


def length_of(cell: Any) -> int:
    """About how many hex digits this is worth if it is plainly a number or a hash, and otherwise 0."""
    if not isinstance(cell, str):
        return len(f"{abs(cell):x}") if type(cell) is int else 2 * len(cell) if type(cell) is bytes else 0
    if digits := digits_of(cell, "hex") or digits_of(cell, "decimal"):
        return len(digits)
    return len(cell) if cell.endswith("=") and len(cell) % 4 == 0 and digits_of(cell, "base64") else 0


def resembles_hash(cell: str) -> bool:
    """Whether this was meant as a hash, if perhaps a faulty one, and not as a heading."""
    if length_of(cell) or _ROUNDED.fullmatch(cell):
        return True
    return len(cell) >= 8 and sum(map(cell.lower().count, "0123456789abcdef")) >= 0.75 * len(cell)


def is_rounded(cell: Any) -> bool:
    return isinstance(cell, float) or (isinstance(cell, str) and _ROUNDED.fullmatch(cell) is not None)


def is_base64(cells: Sequence[Any]) -> bool:
    """Without its padding, base64 shows only in its even length and its mixture of characters."""
    if not all(isinstance(cell, str) and digits_of(cell, "base64") for cell in cells):
        return False
    joined = "".join(cells)
    mixed = joined.endswith("=") or (joined != joined.lower() and joined != joined.upper())
    return mixed and len(set(map(len, cells))) == 1 and len(cells[0]) >= 6


@dataclass(frozen=True)
class Spelling:
    name: str
    """One of `_PATTERNS`, or "bytes"."""
    bits: int
    options: ReadOptions
    unpadded: bool = False
    """Whether hex or binary may lack its leading zeros."""

    def __str__(self) -> str:
        return f"in {self.name}" + " without leading zeros" * self.unpadded

    def decode(self, cells: list[Any]) -> Matrix:
        """A row of bytes for each cell, first bit highest."""
        data = None
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            data = self._in_bulk(cells)
        if data is None or len(data) != len(cells) * -(-self.bits // 8):
            data = b"".join(self._one(row, cell) for row, cell in enumerate(cells))
        return np.frombuffer(data, np.uint8).reshape(len(cells), -1)

    def _in_bulk(self, cells: list[Any]) -> bytes | None:
        """The usual forms, without a Python call for each cell. Whatever is odd is left to `_one`."""
        if self.bits % 8:
            return None
        if self.name == "decimal" and self.bits == 64:
            if set(map(type, cells)) != {int}:
                if not re.fullmatch("[0-9-]*", "".join(cells)):
                    return None
                cells = list(map(int, cells))
            return np.array(cells, ">i8" if min(cells) < 0 else ">u8").tobytes()
        lengths = set(map(len, cells))
        if self.name == "hex" and lengths == {self.bits // 4}:
            return bytes.fromhex("".join(cells))
        if self.name == "binary" and lengths == {self.bits}:
            digits = np.frombuffer("".join(cells).encode("ascii"), np.uint8) - ord("0")
            return np.packbits(digits).tobytes() if digits.max() <= 1 else None
        return None

    def _one(self, row: int, cell: Any) -> bytes:
        width, spare = -(-self.bits // 8), -self.bits % 8
        if isinstance(cell, bytes) and len(cell) == width:
            return cell
        number = cell if type(cell) is int and self.name == "decimal" else None
        if isinstance(cell, str) and self.name != "bytes" and (digits := self._digits(cell)):
            if self.name == "base64":
                if len(digits) == -(-4 * width // 3):
                    return binascii.a2b_base64(digits.translate(_URL_SAFE) + "==")
            elif self.name == "hex" and len(digits) == 2 * width:
                return bytes.fromhex(digits)
            elif self.name == "decimal":
                number = int(digits)
            elif len(digits) == self._length or (len(digits) < self._length and self._may_be_short(digits)):
                number = int(digits, 16 if self.name == "hex" else 2)
        if number is None or not -(1 << self.bits - 1) <= number < 1 << self.bits:
            raise RowFault(row, self.objection(cell))
        return int(number % (1 << self.bits) << spare).to_bytes(width)

    def _digits(self, cell: str) -> str | None:
        if self.name == "binary":  # of any length, once the column is known to be binary
            return found[1] if (found := re.fullmatch("(?:0b)?([01]+)", bare(cell))) else None
        return digits_of(cell, self.name)

    @property
    def _length(self) -> int:
        return self.bits if self.name == "binary" else -(-self.bits // 4)

    def _may_be_short(self, digits: str) -> bool:
        """One that has half the length, and a usual length at that, is rather a hash of another kind."""
        half = self.bits > 64 and 2 * len(digits) <= self._length and len(digits) > 12
        return self.unpadded and (self.options.spelling is not None or not half)

    def objection(self, cell: Any) -> str:
        if cell is None or cell == "":
            return "the hash is missing. Fill it in, or delete the line."
        if is_rounded(cell) or (isinstance(cell, str) and _GROUPED.fullmatch(cell)):
            return (
                f"a spreadsheet or a conversion to floating point has turned the hash into {quoted(cell)}, "
                "losing digits. Export the list again with that column as text."
            )
        digits = self._digits(cell) if isinstance(cell, str) and self.name != "bytes" else None
        if digits is None and type(cell) is not {"decimal": int, "bytes": bytes}.get(self.name):
            adjective = "hexadecimal" if self.name == "hex" else self.name
            return f"{quoted(cell)} is not a {adjective} hash. Correct it, or delete the line."
        if digits is None or self.name in ("decimal", "base64"):
            return (
                f"{quoted(cell)} is not a hash of {self.bits:,} bits. A database holds one length, which "
                f"{self.options.spelled('bits')} sets when it is created."
            )
        advice = "A database holds one length."
        if self._length < 2 * len(digits) < 2 * self._length:
            advice = f"If its leading zeros were dropped, give {self.options.spelled('spelling', self.name)}."
        return (
            f"{quoted(cell)} has {len(digits):,} {self.name} digits, but {self.bits:,} bits take "
            f"{self._length:,}. {advice}"
        )


def detect(cells: Sequence[Any], bits: int | None, options: ReadOptions) -> Spelling:
    """The spelling of most cells, since some may be faulty. Without `bits`, they also give the length."""
    filled = [cell for cell in cells if cell is not None and cell != ""]
    types = Counter(map(type, filled))
    if types[bytes] > len(filled) / 2:
        sizes = [len(cell) for cell in filled if type(cell) is bytes]
        return Spelling("bytes", bits or 8 * _commonest(sizes), options)
    if types[int] > len(filled) / 2:
        return _decimal([cell for cell in filled if type(cell) is int], bits, options, is_certain=True)
    texts = [bare(cell) for cell in filled if isinstance(cell, str) and not is_rounded(cell)]
    name = options.spelling if options.spelling in _PATTERNS else _likeliest(texts, bits, options)
    texts = [text for text in texts if digits_of(text, name)]
    digits = [digits_of(text, name) or "" for text in texts]
    if not digits:
        return Spelling(name, bits or 64, options, options.spelling is not None)
    if name == "decimal":
        return _decimal(list(map(int, digits)), bits, options, is_certain=options.spelling is not None)
    if name == "base64":
        return Spelling(name, bits or _commonest(list(map(len, digits))) * 3 // 4 * 8, options)
    return _positional(name, texts, digits, bits, options)


def _commonest(lengths: Sequence[int]) -> int:
    counts = Counter(lengths)
    return max(counts, key=lambda length: (counts[length], length))


def _likeliest(texts: Sequence[str], bits: int | None, options: ReadOptions) -> str:
    numbers = [text for text in texts if digits_of(text, "hex") or digits_of(text, "decimal")]
    if 2 * len(numbers) <= len(texts):
        others = [text for text in texts if digits_of(text, "base64")]
        length = _commonest(list(map(len, others))) if others else 0
        usual = [text for text in others if len(text) == length]
        return "base64" if 2 * len(usual) > len(texts) and is_base64(usual) else "hex"
    lengths = set(map(len, numbers))
    # Hex of this length would be no surprise. Hex that happens to have no letter is, but one row can.
    usual_for_hex = len(lengths) == 1 and (
        lengths <= hex_lengths(bits) if bits else max(lengths) in (2, 4, 8, 16, 32, 64, 128, 256)
    )
    if all(re.fullmatch("(0b)?[01]+", text) for text in numbers) and max(lengths) >= 8:
        ones = "".join(numbers).count("1") / sum(map(len, numbers))
        if bits and usual_for_hex:
            return "hex"
        if bits or not usual_for_hex or max(lengths) >= 32 or (len(set(numbers)) > 2 and 0.3 < ones < 0.7):
            return "binary"
        raise _ambiguous(options, "binary", "hex")
    # A few letters among decimals are faults, and no sign of hex.
    lettered = sum(len(text) for text in numbers if not digits_of(text, "decimal"))
    if lettered and (usual_for_hex or 2 * lettered >= sum(map(len, numbers))):
        return "hex"
    has_leading_zero = any(text[0] == "0" and len(text) > 1 for text in numbers)
    only_decimal = (lengths in ({10}, {20}) and not usual_for_hex) or any(text[0] == "-" for text in numbers)
    if only_decimal or not (usual_for_hex or has_leading_zero):
        return "decimal"
    # 32 random hex digits other than 0 are all below "a" less than once in ten million times.
    if (has_leading_zero or (bits and len(numbers) == 1)) and len("".join(numbers).replace("0", "")) < 32:
        return "hex"
    raise _ambiguous(options, "decimal", "hex")


def _ambiguous(options: ReadOptions, first: str, second: str) -> RowFault:
    return RowFault(
        0,
        f"the hashes could be {first} or {second}. "
        f"Give {options.spelled('spelling', first)} or {options.spelled('spelling', second)}.",
    )


def _decimal(numbers: Sequence[int], bits: int | None, options: ReadOptions, *, is_certain: bool) -> Spelling:
    needed = max((number if number >= 0 else 2 * ~number + 1).bit_length() for number in numbers)
    if options.spelling is None:
        _refuse_rounded(numbers, options)
    # All of a list's hashes begin with 8 zero bits only if it is short or sorted, and with half, never.
    if (not bits and needed <= 24) or (bits and not is_certain and needed <= bits // 2):
        wanted = options.spelled("spelling", "decimal") + f" and {options.spelled('bits')}" * (not bits)
        size = f" of {bits:,} bits" if bits else ""
        raise RowFault(0, f"these numbers are too small for hashes{size}. If they are such, give {wanted}.")
    return Spelling("decimal", bits or max(32, 1 << (needed - 1).bit_length()), options)


def _refuse_rounded(numbers: Sequence[int], options: ReadOptions) -> None:
    """A spreadsheet keeps 15 digits, and a float 53 bits. A hash looks so by chance about 1 time in 60."""
    large = {number for number in numbers if 1 << 59 <= abs(number) <= 1 << 64}
    # Hashes of plain pictures are exact as floats too, but they have few changes between 0 and 1.
    large = {number for number in large if (number ^ number >> 1).bit_count() > 12}
    rounded = [number for number in large if number % 100 == 0 or float(number) == number]
    if len(rounded) >= 2 and len(rounded) > 0.9 * len(large):
        raise RowFault(
            numbers.index(rounded[0]),
            f"a spreadsheet or a conversion to floating point has rounded the hashes, such as {rounded[0]}. "
            "Export the list again with that column as text, or give "
            f"{options.spelled('spelling', 'decimal')} if they are right.",
        )


def _positional(
    name: str, texts: Sequence[str], digits: Sequence[str], bits: int | None, options: ReadOptions
) -> Spelling:
    """Hex or binary. Leading zeros were dropped only if no hash has one, and most have about full length."""
    lengths, bits_a_digit = list(map(len, digits)), 4 if name == "hex" else 1
    no_zeros = not any(each[0] == "0" and len(each) > 1 for each in digits)
    prefixed = all(
        text[:2] in ("0x", "0X", "0b") and len(text) > len(each)
        for text, each in zip(texts, digits, strict=True)
    )
    uneven = len(set(lengths)) > 1
    told = options.spelling is not None
    if bits is None:
        bits = bits_a_digit * _commonest(lengths)
        if uneven and (no_zeros or told):
            longest = bits_a_digit * max(lengths)
            whole = 1 << (longest - 1).bit_length()
            bits = whole if longest > 0.8 * whole else -(-longest // 8) * 8
    nearly_full = bits_a_digit * max(lengths) > 0.8 * bits
    return Spelling(name, bits, options, told or (no_zeros and nearly_full and (prefixed or uneven)))
