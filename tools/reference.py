"""Write docs/reference.md from the docstrings of the public interface, and from the kinds' declarations."""

import dataclasses
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import fpdb

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
MODULES = ("fpdb", "fpdb.model", "fpdb.cluster")
INTRODUCTION = """# Reference

This is the whole public interface. [The library](library.md) explains how the parts fit together.
`python -m tools.reference` writes this page from the docstrings, so edit those.
"""
SECTIONS = {"Args": "Argument", "Attributes": "Attribute", "Raises": "Raises"}
OPERATIONS = ("search", "duplicates", "monitor", "tune")


def public_things():
    """Each public class, function, method and property, by its full name. An inherited one comes once."""
    seen = set()
    for module in map(importlib.import_module, MODULES):
        things = {name: getattr(module, name) for name in module.__all__}
        for name in sorted(things, key=lambda name: (_group(things[name]), name)):
            if not inspect.ismodule(thing := things[name]):
                yield f"{module.__name__}.{name}", thing
                for member_name, member in _members(thing, seen):
                    yield f"{module.__name__}.{name}.{member_name}", member


def _group(thing):
    """Functions, then databases, kinds and results."""
    if not inspect.isclass(thing):
        return 0
    if hasattr(thing, "search"):
        return 1
    if issubclass(thing, fpdb.Kind):
        return 2 if thing is fpdb.Kind else 3
    return 4


def _members(thing, seen):
    own = [base for base in getattr(thing, "__mro__", ()) if base.__module__.startswith("fpdb")]
    for name in sorted({name for base in own for name in vars(base) if not name.startswith("_")}):
        member = getattr(thing, name)
        if (inspect.isroutine(member) or isinstance(member, property)) and member not in seen:
            seen.add(member)
            yield name, member


def parameters(thing):
    """Those that users pass. They never construct snapshots, transactions or sharded databases."""
    is_class = inspect.isclass(thing)
    if isinstance(thing, property) or (
        is_class and not dataclasses.is_dataclass(thing) and thing is not fpdb.Database
    ):
        return None
    found = inspect.signature(thing).parameters.values()
    return [each.replace(annotation=each.empty) for each in found if each.name != "self"]


def _entry(title, thing):
    depth = 3 if title.rpartition(".")[0] not in MODULES else 2
    yield f"{'#' * depth} {title.split('.', title.count('.') - 1)[-1] if depth == 3 else title}"
    if (passed := parameters(thing)) is not None:
        yield f"`{title.rpartition('.')[2]}{inspect.Signature(passed)}`"
    for paragraph in (inspect.getdoc(thing) or "").split("\n\n"):
        yield _markdown(paragraph)
    if inspect.isclass(thing) and issubclass(thing, fpdb.Kind) and not inspect.isabstract(thing):
        yield _options(thing._declaration)


def _markdown(paragraph):
    heading, _, body = paragraph.partition(":\n")
    if heading in ("Returns", "Yields"):
        return f"{heading}: {' '.join(body.split())}"
    if heading not in SECTIONS:
        return paragraph
    entries = re.split(r"\n(?=\S)", textwrap.dedent(body))
    rows = [" ".join(entry.split()).partition(": ")[::2] for entry in entries]
    return _table([SECTIONS[heading], "When" if heading == "Raises" else "Meaning"], rows)


def _options(declaration):
    rows = {}
    for operation in OPERATIONS:
        for option in declaration.options_of(operation).values():
            rows.setdefault(option, []).append(f"`{operation}`")
    return _table(
        ["Option", "Of", "Default", "Meaning"],
        [
            (option.name, ", ".join(of), f"`{option.default!r}`", _meaning(option))
            for option, of in rows.items()
        ],
    )


def _meaning(option):
    text = option.help[0].upper() + option.help[1:] + "."
    if option.most is not None:
        text += f" From {option.least:g} to {option.most:g}."
    if option.choices:
        text += f" One of {', '.join(option.choices)}."
    return text + "".join(f" Only for the method {method}." for method in option.methods)


def _table(headings, rows):
    lines = [headings, ["---"] * len(headings), *([f"`{first}`", *rest] for first, *rest in rows)]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def _error_row(title, error):
    bases = ", ".join(f"`{base.__name__}`" for base in error.__bases__)
    return title, bases, " ".join(inspect.getdoc(error).split())


def page():
    paragraphs, errors = [], []
    for title, thing in public_things():
        if inspect.isclass(thing) and issubclass(thing, BaseException):
            errors.append(_error_row(title, thing))
        else:
            paragraphs += _entry(title, thing)
    paragraphs += ["## Errors and warnings", _table(["Class", "Derives from", "Meaning"], errors)]
    return "\n".join([INTRODUCTION, "\n\n".join(filter(None, paragraphs)), ""])


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8", newline="\n")
