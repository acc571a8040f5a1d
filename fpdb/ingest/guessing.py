"""The kind of database that some files call for, and the settings that follow from them."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

from fpdb import kinds
from fpdb.errors import InvalidValueError, MissingFileError
from fpdb.ingest import filetypes, folders
from fpdb.ingest.inputs import Inputs
from fpdb.ingest.sources import STDIN, Source
from fpdb.kinds.declaration import Declaration

MAX_LISTS = 20  # to examine, if the first ones say nothing


def guess_kind(inputs: Inputs, settings: Collection[str] = ()) -> Declaration:
    """`settings` names those that the user gave. One that only one kind has decides."""
    declarations = kinds.declarations()
    owners = [[each for each in declarations if name in each.options_of("settings")] for name in settings]
    sources = [source for source in inputs.sources if source.path == STDIN or _has_content(source)]
    chosen = (
        next((some[0] for some in owners if len(some) == 1), None)
        or _first(lambda each: any(source.path.lower().endswith(each.suffixes) for source in sources))
        or _by_media(inputs, sources)
        or _by_lists(inputs, sources)
    )
    if chosen is None:
        require_any(inputs)
        raise InvalidValueError(
            f"Found no audio, pictures, lists or text in {', '.join(inputs.paths)}. Check the path, give "
            f"{inputs.options.spelled('kind')}, or ask for other text files with "
            f"{inputs.options.spelled('include')}."
        )
    return chosen


def require_any(inputs: Inputs) -> None:
    if all(path != STDIN and folders.is_gone(path) for path in inputs.paths):
        raise MissingFileError(f"{inputs.paths[0]} does not exist. Check the path.")


def guess_settings(inputs: Inputs, declaration: Declaration, given: Collection[str]) -> dict[str, Any]:
    """A kind that reads hashes has the setting `bits`, which is by default that of the first list."""
    require_any(inputs)
    if "hashes" not in declaration.list_values or "bits" in given:
        return {}
    from fpdb.ingest import lists

    sources = (source for source in inputs.sources if inputs.is_for(declaration, source))
    return {"bits": lists.bits_in(sources, inputs.options)}


def _first(fits: Callable[[Declaration], bool]) -> Declaration | None:
    return next(filter(fits, kinds.declarations()), None)


def _has_content(source: Source) -> bool:
    """An empty text, as a failed export leaves, says nothing of what it was to hold."""
    return os.path.exists(source.path) and (source.is_pipe or source.file_type != "text" or source.size() > 0)


def _by_media(inputs: Inputs, sources: Sequence[Source]) -> Declaration | None:
    counts = Counter(map(inputs.type_of, sources))
    pictures = {os.path.splitext(source.path)[0] for source in sources if source.file_type == "image"}
    # A Live Photo is a picture and a video of one name. So is a film with its poster, but that is no .mov.
    live = sum(source.path[:-4] in pictures for source in sources if source.path.lower().endswith(".mov"))
    # Media comes with a caption or a lyric sheet each, and texts with a logo or a figure here and there.
    if counts["text"] + counts["document"] > 5 * sum(counts[name] for name in filetypes.MEDIA):
        return None
    # Albums come with scans and photos with videos, but few folders of photos hold much audio.
    if counts["audio"] * 10 > counts["image"] or (counts["video"] > counts["image"] and not live):
        return _first(lambda each: "audio" in each.file_types)
    return _first(lambda each: "image" in each.file_types) if counts["image"] else None


def _by_lists(inputs: Inputs, sources: Sequence[Source]) -> Declaration | None:
    from fpdb.ingest import lists

    refusal = None
    for file_type in ("array", "table", "records", "text", "document", None):
        some = [
            each for each in sources if inputs.type_of(each) == file_type and (file_type or not each.found)
        ]
        for source in some[:MAX_LISTS]:
            try:
                content = lists.content_of(source, inputs.options, is_text=file_type == "text")
            except lists.NotAListError as error:
                refusal = refusal or error
            else:
                return _first(lambda each: content in each.list_values)  # noqa: B023
    if refusal:
        raise refusal
    return None
