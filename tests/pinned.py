"""What tools/pin.py records in tests/fixtures, and test_pinned.py compares."""

import ast
import dataclasses
import importlib
import inspect
import zlib
from pathlib import Path

import sounds
from samples import SAMPLES, Sample, answers, contents

import fpdb

FIXTURES = Path(__file__).with_name("fixtures")
MODULES = ("fpdb", "fpdb.errors", "fpdb.model", "fpdb.cluster")
OPERATIONS = ("search", "duplicates", "monitor", "tune")


class Words(fpdb.CustomKind):
    label = "pinned-words"

    def extract(self, value):
        return value.encode()

    def keys(self, fingerprint):
        """Of each type that is allowed, since their hashes are stored."""
        first, second, third, *_ = fingerprint.split()
        return [first, second.decode(), int(third[1:])]

    def score(self, query, stored):
        return len(set(query.split()) & set(stored.split())) / len(stored.split())


def _text(seed):
    return " ".join(f"{letter}{seed * 7919 % 1000}" for letter in "abcdefghié😀ก")


def _sound(make, damage):
    return Sample(
        fpdb.Audio, lambda seed: (make(seed), sounds.RATE), lambda seed: (damage(make(seed)), sounds.RATE)
    )


FORMATS = {1: SAMPLES}
"""The samples whose databases are pinned in each format."""
FORMATS[2] = SAMPLES | {
    "short_sounds": _sound(lambda seed: sounds.hit(seed, 0.3), lambda sound: sound / 3),
    "birdsong": _sound(sounds.birdsong, lambda sound: sound[40_000:150_000]),
    "texts": Sample(
        lambda: fpdb.Sets(shingle_characters=4),
        lambda seed: fpdb.shingles(_text(seed)),
        lambda seed: fpdb.shingles(_text(seed)[4:]),
    ),
    "custom": Sample(Words, _text, lambda seed: _text(seed)[:-9]),
}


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


def _signature(function):
    """Without annotations, whose spelling depends on the version of Python."""
    parameters = inspect.signature(function).parameters.values()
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
        if issubclass(thing, fpdb.Kind):
            yield from _options(title, getattr(thing, "_declaration", None) if "Kind" not in title else None)


def _options(title, declaration):
    """Those of the default method, and then those of any other that has its own."""
    settings = declaration.options_of("settings") if declaration else {}
    first, *others = settings["method"].choices if "method" in settings else [None]
    for operation in OPERATIONS:
        usual = declaration.options_of(operation, first) if declaration else {}
        yield f"{title} options of {operation}{_keywords(usual)}"
        for method in others:
            if (own := declaration.options_of(operation, method)) != usual:
                yield f"{title} options of {operation} with {method}{_keywords(own)}"


def _keywords(options):
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Signature(
        [inspect.Parameter(name, keyword, default=options[name].default) for name in options]
    )


def extends(line, earlier):
    """Whether every call that fitted the earlier signature still fits, and has the same defaults."""
    (title, _, new), (old_title, _, old) = line.partition("("), earlier.partition("(")
    if title != old_title or not new or not old:
        return line == earlier
    (new_order, new), (old_order, old) = _parameters(new), _parameters(old)
    added = {name: default for name, default in new.items() if name not in old}
    return (
        new_order[: len(old_order)] == old_order and old.items() <= new.items() and None not in added.values()
    )


def _parameters(text):
    """The names of the positional ones, and each one's default as text."""
    found = ast.parse(f"def f({text.replace('<factory>', 'factory')}: pass").body[0].args
    defaults = [*[None] * (len(found.args) - len(found.defaults)), *found.defaults, *found.kw_defaults]
    names = [each.arg for each in found.args + found.kwonlyargs]
    described = {
        name: default and ast.unparse(default) for name, default in zip(names, defaults, strict=True)
    }
    return names[: len(found.args)], described | ({"**": ""} if found.kwarg else {})
