"""What a heading or a JSON key says about its column. A lower rank says it more plainly."""

import re

# Columns that JSON gives no name to: the keys of an object, and values that are not in an object.
KEYS, VALUES = "(the keys)", "(the values)"

_NAMES = ("name", "id", "path", "filepath", "filename", "file", "image", "url", "key", "query")
_HASHES = ("fingerprint", "hash", "hex")
_MAYBE_HASHES = ("bits", "code", "value")
_TOKENS = ("tokens", "set", "shingles", "items")
_TEXTS = (*_TOKENS, "text", "content", "body")
_MAYBE_TEXTS = """abstract answer article caption comment contents description doc document fulltext headline
    message paragraph passage post prompt question review sentence summary texts title transcript tweet"""

NAMED_HASH, MAYBE_HASH = 3, 4  # the ranks of "phash" and of "value"
MAYBE_TEXT = len(_TEXTS)


def normal(heading: str) -> str:
    return "".join(filter(str.isalnum, heading.casefold()))


def name_rank(heading: str) -> int | None:
    word = normal(heading)
    return -1 if heading == KEYS else _NAMES.index(word) if word in _NAMES else None


def hash_rank(heading: str) -> int | None:
    word = normal(heading)
    if word in _HASHES:
        return _HASHES.index(word)
    if len(word) <= 20 and re.search(r"(hash(es)?|fingerprint)(\d*|hex|value|int|b64|base64)$|^pdq", word):
        return NAMED_HASH
    return MAYBE_HASH if word in _MAYBE_HASHES else None


def text_rank(heading: str) -> int | None:
    word = normal(heading)
    return _TEXTS.index(word) if word in _TEXTS else MAYBE_TEXT if word in _MAYBE_TEXTS.split() else None


def is_tokens(heading: str) -> bool:
    return normal(heading) in _TOKENS


def is_identifier(heading: str) -> bool:
    """As "id", "doc_id" and "tweetId" are, and "valid" is not. pandas names its index like the last."""
    return bool(re.search(r"(?i:(^|[\W_])(doc|uu|gu)?id$)|[a-z]I[dD]$|^__index_level_0__$", heading))


def is_checksum(heading: str) -> bool:
    """A hash that says only whether two things are identical."""
    return bool(
        re.search(
            r"md5|^sha\d*$|sha\d|crc|checksum|digest|etag|xxh|blake|^(file|content)hash", normal(heading)
        )
    )


def is_known(heading: str) -> bool:
    return any(rank(heading) is not None for rank in (name_rank, hash_rank, text_rank))
