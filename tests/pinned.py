"""What tools/pin.py records in tests/fixtures, and test_pinned.py compares."""

import dataclasses
import importlib
import inspect
import zlib
from pathlib import Path

from samples import answers, contents

FIXTURES = Path(__file__).with_name("fixtures")
MODULES = ("fpdb", "fpdb.errors", "fpdb.model", "fpdb.cluster")
OPTIONS = {"_prepare": "search", "_duplicates": "duplicates", "_monitor": "monitor", "_tune": "tune"}


def account(db, sample):
    """A database's items and answers, as JSON can hold them."""
    info = db.info()
    return {
        "facts": {key: info[key] for key in ("kind", "segments", "removed_items", "tables")},
        "items": [
            [name, zlib.crc32(ascii(each).encode()), zlib.crc32(data)] for name, each, data in contents(db)
        ],
        "matches": [
            {key: value for key, value in dataclasses.asdict(match).items() if key != "metadata"}
            for (match,) in answers(db, sample)
        ],
    }


def interface():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(getattr(module, "__all__", filter(_is_public, vars(module)))):
            yield from _described(f"{module.__name__}.{name}", getattr(module, name))


def _is_public(name):
    return not name.startswith("_")


def _signature(function, keep=lambda parameter: True):
    """Without annotations, whose spelling depends on the version of Python."""
    parameters = filter(keep, inspect.signature(function).parameters.values())
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters])


def _described(title, thing):
    if not inspect.isclass(thing):
        yield f"{title}{_signature(thing)}" if callable(thing) else title
    elif issubclass(thing, BaseException):
        yield f"{title} is {', '.join(base.__name__ for base in thing.__bases__)}"
    else:
        yield f"{title}{_signature(thing.__new__ if issubclass(thing, tuple) else thing.__init__)}"
        own = [base for base in thing.__mro__ if base.__module__.startswith("fpdb")]
        for name in sorted({name for base in own for name in vars(base) if _is_public(name)}):
            member = getattr(thing, name)
            if inspect.isroutine(member) or isinstance(member, property):
                yield from _described(f"{title}.{name}", member)
        for hook, operation in OPTIONS.items():
            if hasattr(thing, hook):
                options = _signature(getattr(thing, hook), lambda each: each.kind is each.KEYWORD_ONLY)
                yield f"{title} options of {operation}{options}"
