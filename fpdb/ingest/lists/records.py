"""JSON Lines: an object a line, with a name and a hex fingerprint, tokens or text."""

import json
from collections.abc import Callable, Iterator
from typing import Any

from fpdb.ingest.lists import text
from fpdb.ingest.lists.base import Entry, Reading, fault, hash_heading_rank, name_heading_rank, normal, quoted

TOKEN_KEYS = ("tokens", "set", "shingles", "items", "text", "content")


def begins_like_json(path: str, reading: Reading) -> bool:
    line = next((line.strip() for line in text.lines(path, reading.encoding) if line.strip()), "")
    return line.startswith("{") or (line.startswith("[") and (len(line) == 1 or line.endswith("]")))


def parse(path: str, reading: Reading) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(text.lines(path, reading.encoding), 1):
        if line.strip():
            try:
                yield number, json.loads(line)
            except RecursionError:
                raise fault(path, number, "it is nested too deeply. Flatten it.") from None
            except ValueError as error:
                cause = error.msg if isinstance(error, json.JSONDecodeError) else "a number is too long"
                advice = "Give one object a line; `jq -c '.[]'` turns a JSON array into that."
                raise fault(path, number, f"it is not JSON ({cause}). {advice}") from None


def entries(path: str, reading: Reading, *, tokens: bool) -> Iterator[Entry]:
    for number, record in parse(path, reading):
        try:
            yield _entry(number, record, reading, tokens)
        except _Fault as error:
            raise fault(path, number, str(error)) from None


class _Fault(Exception):
    pass


def _entry(number: int, record: Any, reading: Reading, tokens: bool) -> Entry:
    if not isinstance(record, dict):
        return Entry(number, None, _tokens(record) if tokens else _hex(record), {})
    value_key = _key(record, reading.value_column, _token_rank if tokens else hash_heading_rank)
    if value_key is None:
        wanted = '"tokens" or "text"' if tokens else '"fingerprint" or "hash"'
        raise _Fault(f"it has no {wanted}, only {quoted(list(record))}. Name the key with --value-column.")
    value = record.pop(value_key)
    if tokens and isinstance(value, str) and normal(value_key) in TOKEN_KEYS[:4]:
        raise _Fault(f'{value_key!r} must be a list. For running text, use the key "text".')
    name_key = _key(record, reading.name_column, name_heading_rank)
    name = None if name_key is None else record.pop(name_key)
    if name_key is not None and (type(name) not in (str, int) or name == ""):
        raise _Fault(f"a name is text or a whole number, not {quoted(name)}.")
    reliability = None if tokens else record.pop("reliability", None)
    if reliability is not None and (
        not isinstance(reliability, list) or not all(type(score) in (int, float) for score in reliability)
    ):
        raise _Fault("the reliability must be a list of numbers, one for each bit.")
    if isinstance(record.get("metadata"), dict):
        record = {**record.pop("metadata"), **record}
    return Entry(number, name, _tokens(value) if tokens else _hex(value), record, reliability)


def _key(record: dict[str, Any], chosen: str | None, rank: Callable[[str], int | None]) -> str | None:
    if chosen is not None:
        if chosen not in record:
            raise _Fault(f"it has no key {chosen!r}, only {quoted(list(record))}.")
        return chosen
    ranked = sorted((place, key) for key in record if (place := rank(key)) is not None)
    if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
        option = "--name-column" if rank is name_heading_rank else "--value-column"
        raise _Fault(f"both {ranked[0][1]!r} and {ranked[1][1]!r} could be meant. Choose with {option}.")
    return ranked[0][1] if ranked else None


def _token_rank(key: str) -> int | None:
    return TOKEN_KEYS.index(normal(key)) if normal(key) in TOKEN_KEYS else None


def has_tokens(record: Any) -> bool:
    if not isinstance(record, dict):
        return isinstance(record, list)
    plain_hash = any(hash_heading_rank(key) in (0, 1, 2, 3) for key in record)
    ranks = {_token_rank(key) for key in record} - {None}
    return 0 in ranks or (bool(ranks) and not plain_hash)


def _tokens(value: Any) -> Any:
    if isinstance(value, str):
        return text.shingles([value])
    if not isinstance(value, list):
        raise _Fault(f"tokens are a list, not {quoted(value)}.")
    if not set(map(type, value)) <= {str, int}:
        odd = next(token for token in value if type(token) not in (str, int))
        raise _Fault(f"a token is text or a whole number, not {quoted(odd)}.")
    return value


def _hex(value: Any) -> str:
    if not isinstance(value, str):
        raise _Fault(f"a fingerprint is hexadecimal text in quotes, not {quoted(value)}.")
    return value.strip()
