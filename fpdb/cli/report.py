"""The page that `fpdb duplicates --html` writes: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import contextlib
import html
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import fpdb
from fpdb.cli.console import Progress, count, printable
from fpdb.cli.databases import label
from fpdb.cli.output import clock, size

if TYPE_CHECKING:
    from fpdb.protocols import AnyDatabase
    from fpdb.results import Group, Item, Name, Pair

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
:root { color-scheme: light dark; font: 15px/1.4 system-ui, sans-serif }
body { margin: 2rem auto; max-width: 80rem; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; margin-bottom: 0 }
h2 { font-size: 1rem; border-top: 1px solid #8885; margin-top: 2rem; padding-top: 1rem }
.group { display: grid; grid-template-columns: repeat(auto-fill, minmax(14rem, 1fr)); gap: 1rem }
figure { margin: 0; border: 1px solid #8885; border-radius: 6px; overflow: hidden }
img { display: block; width: 100%; height: 12rem; object-fit: contain; background: #8882 }
figcaption { padding: .6rem }
figcaption > * { display: block }
small { opacity: .7 }
</style>
"""


def readable(details: Mapping[str, Any]) -> dict[str, str]:
    """The details of a pair that need other words for people."""
    spans = [
        " = ".join("-".join(clock(time)[:-3] for time in shared[side]) for side in ("first", "second"))
        for shared in details.get("ranges", ())
    ]
    return {"ranges": ", ".join(spans)} if spans else {}


def write(path: str, title: str, db: AnyDatabase, groups: Sequence[Group]) -> None:
    members = sum(len(group.names) for group in groups)
    with open(path, "w", encoding="utf-8") as page, Progress("Drawing") as progress:
        page.write(
            f"{_HEAD}<title>Duplicates in {_text(title)}</title>\n<h1>Duplicates in {_text(title)}</h1>\n"
        )
        page.write(f"<p>{count(members, 'item')} of {len(db):,} in {count(len(groups), 'group')}.</p>\n")
        for number, group in enumerate(groups, 1):
            page.write(f'<h2>Group {number}: {count(len(group.names), "item")}</h2>\n<div class="group">\n')
            page.writelines(_cards(db, group))
            page.write("</div>\n")
            progress(number, len(groups))


def _cards(db: AnyDatabase, group: Group) -> Iterator[str]:
    best: dict[Name, Pair] = {}
    for pair in sorted(group.pairs, key=lambda pair: pair.score):
        best[pair.first] = best[pair.second] = pair
    places = {name: place for place, name in enumerate(group.names, 1)}
    pictures = label(db.kind) == "images"
    for name, place in places.items():
        if (item := db.get(name)) is None:  # removed since the search
            continue
        pair = best[name]
        other = places[pair.second if pair.first == name else pair.first]
        details = {**pair.details, **readable(pair.details)}
        likeness = ", ".join(
            [f"score {pair.score:.2f} with no. {other}", *(f"{k} {v}" for k, v in details.items())]
        )
        folder, file = os.path.split(str(name))
        picture, remark = _picture(item) if pictures else ("", "")
        yield (
            f"<figure>{picture}<figcaption><b>{place}. <bdi>{_text(file)}</bdi></b>"
            f"<small>{_text(folder)}</small><span>{_text(_sizes(item.metadata))}</span>"
            f"<span>{_text(likeness)}</span>{remark}</figcaption></figure>\n"
        )


def _sizes(metadata: Mapping[Any, Any]) -> str:
    numbers = {
        key: value for key, value in metadata.items() if type(value) in (int, float) and 0 <= value < 1e18
    }
    parts = []
    if "width" in numbers and "height" in numbers:
        parts.append(f"{numbers['width']} \N{MULTIPLICATION SIGN} {numbers['height']}")
    if "duration" in numbers:
        parts.append(clock(numbers["duration"])[:-3])
    if "size" in numbers:
        parts.append(size(numbers["size"]))
    return ", ".join(parts)


def _picture(item: Item) -> tuple[str, str]:
    """The picture, and a remark if it had to be drawn from the fingerprint."""
    from fpdb.kinds.images.pictures import preview

    data, media_type, remark = None, "jpeg", ""
    with contextlib.suppress(fpdb.Error, OSError, ValueError), warnings.catch_warnings(action="ignore"):
        if isinstance(item.name, str) and os.path.isfile(item.name):
            data = preview(item.name)
    if data is None:
        data, media_type = fpdb.Images.thumbnail(item.fingerprint), "png"
        remark = "<small>The file cannot be read; this is its fingerprint.</small>"
    return f'<img alt="" src="data:image/{media_type};base64,{base64.b64encode(data).decode()}">', remark


def _text(text: str) -> str:
    return html.escape(printable(text))
