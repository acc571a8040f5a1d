"""Fingerprints written in hexadecimal."""

import re

from fpdb.ingest.lists.base import quoted

# Spreadsheets keep a cell as text when it is written '00ff or ="00ff".
_HEX = re.compile(r"""(?:'|=")?(?:0[xX])?([0-9a-fA-F]+)"?""")
_MANGLED = re.compile(r"[0-9]+(?:[.,][0-9]+[eE][+-]?|[eE][+-])[0-9]+")


def digits_of(cell: str) -> str | None:
    found = _HEX.fullmatch(cell)
    return found[1] if found else None


def lengths_for(bits: int) -> set[int]:
    """The numbers of digits that a fingerprint may have: whole digits, or whole bytes."""
    return {-(-bits // 4), 2 * -(-bits // 8)}


def is_mangled(cell: str) -> bool:
    return _MANGLED.fullmatch(cell) is not None


def resembles_hash(cell: str) -> bool:
    """Whether this was meant as a fingerprint, if perhaps a faulty one, and not as a heading."""
    if digits_of(cell) is not None or is_mangled(cell):
        return True
    hex_digits = sum(map(cell.lower().count, "0123456789abcdef"))
    return len(cell) >= 8 and hex_digits >= 0.75 * len(cell)


def objection(cell: str, bits: int) -> str:
    """Why this is no fingerprint of that many bits."""
    digits, wanted = digits_of(cell), min(lengths_for(bits))
    if not cell:
        return "the fingerprint is missing. Fill it in, or delete the line."
    if is_mangled(cell):
        return (
            f"a spreadsheet has turned the fingerprint into the number {quoted(cell)}, losing digits. "
            "Export the list again with that column formatted as text."
        )
    if digits is None:
        return f"{quoted(cell)} is not a hexadecimal fingerprint. Correct it, or delete the line."
    lost_zeros = len(digits) < wanted and (digits.isdigit() or cell[:2] == "0x")
    advice = "Were its leading zeros dropped?" if lost_zeros else "A database holds one length."
    return f"{quoted(cell)} has {len(digits):,} hex digits, but {bits:,} bits take {wanted:,}. {advice}"
