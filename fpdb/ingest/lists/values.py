"""Checking the cells that hold texts, tokens and reliabilities."""

import ast
import contextlib
import itertools
import json
import re
from collections.abc import Iterable
from typing import Any

import fpdb
from fpdb.ingest.lists.base import Block, RowFault
from fpdb.ingest.messages import quoted

_TOKEN = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|-?[0-9]++"""
_LIST = re.compile(rf"\[(?:(?:{_TOKEN}), ?)*+(?:{_TOKEN})\]")


def without_empty(block: Block) -> tuple[Block, list[int]]:
    """The rows that have a text, and the indexes of the others."""
    # pandas writes a missing text as NaN, which is the one value that differs from itself.
    filled = [
        not (cell is None or cell != cell or (type(cell) is str and not cell.strip()))
        for cell in block.values
    ]
    if all(filled):
        return block, []
    parts: list[Any] = [None if part is None else list(itertools.compress(part, filled)) for part in block]
    return Block(*parts), [row for row, is_filled in enumerate(filled) if not is_filled]


def sets(cells: list[Any], written_out: bool) -> list[Any]:
    """Texts and lists of tokens. In a grid a list is `written_out`, as JSON or as Python prints it."""
    values: list[Any] = []
    for row, cell in enumerate(cells):
        cell = _parsed(cell) if written_out else cell
        if type(cell) is str and not written_out:
            values.append(fpdb.shingles(cell))
        elif type(cell) is not list:
            wanted = "a list of tokens" if written_out else "a text or a list of tokens"
            raise RowFault(row, f"{quoted(cell)} is not {wanted}.")
        elif not set(map(type, cell)) <= {str, int, bytes}:
            odd = next(token for token in cell if type(token) not in (str, int, bytes))
            raise RowFault(row, f"a token is text or a whole number, not {quoted(odd)}.")
        else:
            values.append(cell)
    return values


def _parsed(cell: str) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(cell)
    if _LIST.fullmatch(cell):  # only a flat list may reach Python's parser, which other input can crash
        with contextlib.suppress(ValueError, SyntaxError):
            return ast.literal_eval(cell)
    return cell


def check_scores(rows: Iterable[Any], bits: int) -> None:
    for row, scores in enumerate(rows):
        if scores is None:
            continue
        if not isinstance(scores, list) or not set(map(type, scores)) <= {int, float}:
            raise RowFault(row, "the reliability must be a list of numbers, one for each bit.")
        if len(scores) != bits:
            raise RowFault(row, f"it has {len(scores):,} reliabilities for {bits:,} bits.")
