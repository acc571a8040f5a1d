"""The pictures that --plot draws."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from fpdb.cli import options
from fpdb.cli.console import printable
from fpdb.errors import MissingExtraError
from fpdb.wording import clock

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fpdb.results import Occurrence

SUFFIXES = (".png", ".svg", ".pdf")
MAX_LANES = 60
MAX_LABEL = 48


def option(what: str) -> options.Decorator:
    return click.option("--plot", metavar="FILE", callback=_check, help=f"{what} as .png, .svg or .pdf.")


def _check(ctx: click.Context, param: click.Parameter, path: str | None) -> str | None:
    """Fail before the work is done, not after."""
    if path is not None and not importlib.util.find_spec("matplotlib"):
        raise MissingExtraError("--plot needs matplotlib. Install it: pip install matplotlib")
    return options.destination(path, SUFFIXES)


@contextlib.contextmanager
def _drawing(path: str, height: float) -> Iterator[Axes]:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    # A name with dollar signs is not a formula, and one in a script that the font lacks is no fault.
    plain_text: Any = {"text.parse_math": False, "text.usetex": False}
    with rc_context(plain_text), warnings.catch_warnings(action="ignore", category=UserWarning):
        figure = Figure(figsize=(10, height), dpi=120, layout="constrained")
        axes = figure.add_subplot()
        axes.spines[["top", "right"]].set_visible(False)
        axes.set_axisbelow(True)
        axes.grid(color="0.9")
        yield axes
        figure.savefig(path)


def draw_timeline(path: str, recording: str, occurrences: Sequence[Occurrence]) -> None:
    """A lane for each track, in the order in which they first play."""
    played: Counter[str | int] = Counter()
    for occurrence in sorted(occurrences, key=lambda occurrence: occurrence.start):
        played[occurrence.name] += round(occurrence.end - occurrence.start)
    longest = dict(played.most_common(MAX_LANES))
    lanes = {name: lane for lane, name in enumerate(name for name in played if name in longest)}
    labels = [_label(name) for name in lanes]
    if len(played) > len(lanes):
        labels.append(f"{len(played) - len(lanes):,} others")
    with _drawing(path, 1.5 + 0.25 * max(len(labels), 2)) as axes:
        axes.barh(
            [lanes.get(occurrence.name, len(lanes)) for occurrence in occurrences],
            [occurrence.end - occurrence.start for occurrence in occurrences],
            left=[occurrence.start for occurrence in occurrences],
            height=0.6,
            color="#7aa6d6",
            edgecolor="#1f4e80",
        )
        axes.set_yticks(range(len(labels)), labels)
        axes.set_ylim(max(len(labels), 1) - 0.4, -0.6)
        end = max([10.0, *(occurrence.end for occurrence in occurrences)]) * 1.01
        steps = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600)
        step = next((step for step in steps if end / step <= 10), 86400 * int(1 + end / 864000))
        ticks = range(0, int(end) + 1, step)
        axes.set_xticks(ticks, [clock(tick)[:-3] for tick in ticks])
        axes.set(xlim=(0, end), xlabel="time in the recording")
        axes.set_title(_label(recording) + ("" if occurrences else ": nothing found"))


def draw_recall(
    path: str,
    error_rates: Sequence[float],
    curves: Mapping[str, Sequence[float]],
    target: tuple[float, float],
) -> None:
    with _drawing(path, 5.5) as axes:
        for (name, recalls), line in zip(curves.items(), ("-", "--", "-.", ":"), strict=False):
            axes.plot(error_rates, recalls, line, label=name)
        axes.plot(*target, "ko", label="target")
        axes.set(
            xlim=(0, error_rates[-1]), ylim=(0, 1.02), xlabel="bit error rate", ylabel="predicted recall"
        )
        axes.legend(loc="lower left")


def _label(name: str | int) -> str:
    text = printable(os.path.basename(str(name)) or str(name))
    return text if len(text) <= MAX_LABEL else f"{text[: MAX_LABEL - 3]}..."
