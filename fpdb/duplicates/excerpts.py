"""Excerpts of a text for the page, which show where it differs from another."""

import difflib
import html
import re
from collections.abc import Callable
from itertools import takewhile

from fpdb.results import Name
from fpdb.wording import printable

Texts = Callable[[Name], str]
"""The text of an item, or "" if it is not at hand."""

OPENING = 40  # words that are shown of a text by itself
CONTEXT = 6  # words on each side of a difference
MAX_DIFFERENCES = 4
MAX_COMPARED = 1_000  # words from the first difference on, since comparing takes quadratic time at worst

# A word with the space after it. Scripts without spaces are cut into characters, and long words up.
_WORD = re.compile(r"(?:[\u2e80-\u9fff\u0e00-\u0eff]|[^\s\u2e80-\u9fff\u0e00-\u0eff]{1,40}) ?")


def marked_up(text: str, other: str) -> str:
    """HTML in which what only `text` has is inserted, and what only `other` has is deleted."""
    if not text:
        return ""
    ours, theirs = (_WORD.findall(" ".join(each.split()) + " ") for each in (text, other))
    if not theirs or ours == theirs:
        return f"<blockquote>{_shortened(ours, OPENING)}</blockquote>"
    agreeing = sum(1 for _ in takewhile(bool, map(str.__eq__, ours, theirs)))
    start = max(agreeing - CONTEXT, 0)
    stop = start + MAX_COMPARED
    matcher = difflib.SequenceMatcher(None, theirs[start:stop], ours[start:stop], autojunk=False)
    hunks = list(matcher.get_grouped_opcodes(CONTEXT))
    is_cut = max(len(ours), len(theirs)) > stop
    if is_cut and len(hunks) > 1:  # the last one may only be where the comparison stopped
        hunks.pop()
    passages = []
    for hunk in hunks[:MAX_DIFFERENCES]:
        passage = ""
        for change, their_first, their_last, first, last in hunk:
            gone = _shortened(theirs[start + their_first : start + their_last], 2 * CONTEXT)
            here = _shortened(ours[start + first : start + last], 2 * CONTEXT)
            if change == "equal":
                passage += here
            else:
                passage += (gone and f"<del>{gone}</del>") + (here and f"<ins>{here}</ins>")
        passages.append(passage)
    more = len(hunks) - len(passages)
    ending = (
        f" <small>and {more:,} more {'differences' if more > 1 else 'difference'}</small>" if more else ""
    )
    before, after = start + hunks[0][0][3] > 0, start + hunks[len(passages) - 1][-1][4] < len(ours)
    return f"<blockquote>{'… ' * before}{'… '.join(passages)}{'…' * after}{ending}</blockquote>"


def _shortened(words: list[str], most: int) -> str:
    return html.escape(printable("".join(words[:most]))) + "… " * (len(words) > most)
