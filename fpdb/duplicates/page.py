"""The page for deciding: one self-contained HTML file, on which the user ticks items and saves the list."""

import base64
import hashlib
import html
import os
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from importlib import resources
from pathlib import Path
from urllib.parse import quote

from fpdb import batching
from fpdb.duplicates import disk, excerpts
from fpdb.duplicates.lists import MAX_SHOWN, encoded, shown
from fpdb.kinds.declaration import Declaration
from fpdb.kinds.grading import Grader, new_grader
from fpdb.protocols import AnyDatabase
from fpdb.results import Group, Item, Name, Pair
from fpdb.store import Progress
from fpdb.wording import printable, size

BATCH = 20  # groups that the browser lays out together
PICTURE_PIXELS = 150_000_000  # of all previews together, which is about 25 MB
PICTURE_SIDES = (120, 360)

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Duplicates in {title}</title>
<style>{style}</style>
<body data-id="{id}">
<header><h1>Duplicates in {title}</h1>
<p>{summary} Tick the items to drop, and save the list. This page deletes nothing.</p></header>
<nav><div><output id="total"></output>
<select id="show" aria-label="Groups to show" autocomplete="off"><option value="all">All groups</option>
<option value="review">Groups to review</option><option value="drop">Groups with copies</option></select>
<button id="reset">Reset the ticks</button>
<button id="lines">Save the list</button><button id="nul">Save for xargs -0</button>
<span id="problem" role="alert"></span></div></nav>
<main>
"""
_GRADES = {"identical": "Identical to", "same": "The same content as", "related": "Related to"}


def write(
    path: str,
    title: str,
    summary: str,
    db: AnyDatabase,
    groups: Sequence[Group],
    texts: excerpts.Texts,
    threads: int,
    progress: Progress,
) -> None:
    declaration, files = db.kind._declaration, resources.files(__package__)
    script, style = (files.joinpath(name).read_text("utf-8") for name in ("page.js", "page.css"))
    cards = sum(min(len(group.names), MAX_SHOWN) for group in groups)
    side = min(max(round((PICTURE_PIXELS / max(cards, 1)) ** 0.5), PICTURE_SIDES[0]), PICTURE_SIDES[1])
    head = _HEAD.format(
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        title=_text(title),
        style=style,
        # The browser remembers the ticks for as long as the page has the same boxes.
        id=hashlib.sha256(
            ascii([(each.names, each.keep, each.drop) for each in groups]).encode()
        ).hexdigest(),
        summary=_text(summary),
    )

    def section(task: tuple[int, Group, dict[Name, Item | None]]) -> str:
        return "".join(_Section(declaration, *task, texts, side).parts())

    tasks = ((n, group, {name: db.get(name) for name in shown(group)}) for n, group in enumerate(groups, 1))
    with (
        open(path, "w", encoding="utf-8", newline="\n") as page,
        warnings.catch_warnings(action="ignore"),  # Damaged files were reported when they were added.
        closing(batching.mapped(section, tasks, threads if declaration.media else 1)) as sections,
    ):
        page.write(head + '<div class="batch">')
        for number, text in enumerate(sections, 1):
            page.write(text + ('</div><div class="batch">' if number % BATCH == 0 else ""))
            progress(number, len(groups))
        page.write(f"</div></main>\n<script>{script}</script>\n")


class _Section:
    def __init__(
        self,
        declaration: Declaration,
        number: int,
        group: Group,
        items: Mapping[Name, Item | None],
        texts: excerpts.Texts,
        side: int,
    ) -> None:
        self.number, self.group, self.texts, self.side = number, group, texts, side
        self.grader: Grader = new_grader(declaration)
        self.items = {name: item for name, item in items.items() if item}  # but for those removed since
        self.places = {name: place for place, name in enumerate(self.items, 1)}
        self.actions = dict.fromkeys(group.keep, "keep") | dict.fromkeys(group.drop, "drop")
        self.files: dict[object, int] = {}
        self.pairs: dict[Name, list[tuple[Name, Pair]]] = {name: [] for name in self.items}
        for pair in group.pairs:
            if pair.first in self.items and pair.second in self.items:
                self.pairs[pair.first].append((pair.second, pair))
                self.pairs[pair.second].append((pair.first, pair))

    def parts(self) -> Iterator[str]:
        group = self.group
        marks = ["has-drop"] * bool(group.drop) + ["has-review"] * (len(self.actions) < len(group.names))
        yield f'<section id="{self.number}" class="{" ".join(marks)}">'
        yield f'<h2>Group {self.number} <small>{len(group.names):,} items</small></h2><div class="cards">\n'
        yield from map(self._card, self.items.values())
        yield "</div>"
        if len(group.names) > MAX_SHOWN:
            cards = set(shown(group))
            rest = [name for name in group.drop if name not in cards]
            yield f"<p>{len(group.names) - MAX_SHOWN:,} more items are not shown. "
            yield (
                f"{_box(rest, True, 0, '')} Drop the {len(rest):,} copies among them.</p>" if rest else "</p>"
            )
        yield "</section>\n"

    def _card(self, item: Item) -> str:
        name, member = item.name, disk.examined(item.name, item.metadata)
        action, status = self.actions.get(name, "review"), member.status
        preview = self.grader.preview(member, item.fingerprint, self.side)
        folder, file = os.path.split(member.path) if status or member.doubt else ("", member.path)
        title, figure, facts = f"<bdi>{_text(file)}</bdi>", _picture(preview.picture), list(preview.facts)
        if status:
            link = f'<a href="{Path(member.path).absolute().as_uri()}" target="_blank">'
            title, figure = f"{link}{title}</a>", figure and f"{link}{figure}</a>"
            facts.append(size(status.st_size))
        notes = [folder, ", ".join(facts), f"Modified {_date(status.st_mtime)}" if status else ""]
        reason, relation, excerpt = self.group.reasons.get(name, ""), "", ""
        if self.pairs[name]:
            other, pair = max(self.pairs[name], key=lambda each: self._relevance(*each))
            figure += _timeline(self.grader.shared_spans(member, pair.details, pair.first == name))
            if self.places[name] > 1:
                relation = (
                    f"{_GRADES[pair.grade]} no. {self.places[other]}, with a score of {pair.score:.2f}."
                )
                reason = "" if action == "drop" else reason
                notes.append(self._details(pair) if pair.grade == "related" else "")
                excerpt = excerpts.marked_up(self.texts(name), self.texts(other))
        excerpt = excerpt or excerpts.marked_up(self.texts(name), "")
        key = disk.file_id(status) if status else name
        file_number = "" if member.doubt else self.files.setdefault(key, len(self.files))
        box = _box([name], action == "drop", status.st_size if status else 0, file_number)
        small_print = "".join(f"<small>{_text(note)}</small>" for note in notes if note)
        return (
            f'<figure class="{action}">{figure}<figcaption><label>{box} Drop</label>'
            f"<b>{self.places[name]}. {title}</b>"
            f"<span><strong>{action.capitalize()}.</strong> {_text(f'{relation} {reason}')}</span>"
            f"{small_print}{excerpt}</figcaption></figure>\n"
        )

    def _relevance(self, other: Name, pair: Pair) -> tuple[bool, bool, float]:
        """An item is shown beside the kept item that it is a copy of, or else the nearest."""
        return self.actions.get(other) == "keep", pair.grade != "related", pair.score

    def _details(self, pair: Pair) -> str:
        details = ", ".join(f"{key} {value}" for key, value in self.grader.readable(pair.details).items())
        return details and f"No. {self.places[pair.first]} and no. {self.places[pair.second]}: {details}"


def _box(names: Sequence[Name], ticked: bool, size_in_bytes: int, file: int | str) -> str:
    value = " ".join(quote(encoded(name)) for name in names)
    return (
        f'<input type="checkbox" autocomplete="off" value="{value}" data-bytes="{size_in_bytes}" '
        f'data-file="{file}"{" checked" * ticked}>'
    )


def _picture(data: bytes) -> str:
    if not data:
        return ""
    media_type = "png" if data.startswith(b"\x89PNG") else "jpeg"
    return (
        f'<img alt="" loading="lazy" src="data:image/{media_type};base64,{base64.b64encode(data).decode()}">'
    )


def _timeline(spans: Sequence[tuple[float, float]]) -> str:
    bars = "".join(f'<rect x="{start:.2%}" width="{end - start:.2%}" height="100%"/>' for start, end in spans)
    return bars and f'<svg role="img" aria-label="The shared parts">{bars}</svg>'


def _date(seconds: float) -> str:
    try:
        return time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))
    except (OverflowError, OSError, ValueError):
        return "at an impossible time"


def _text(text: str) -> str:
    return html.escape(printable(text))
