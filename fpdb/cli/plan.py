"""`fpdb plan`."""

from collections.abc import Mapping
from typing import Any

import click

from fpdb import model
from fpdb.cli import options, plots
from fpdb.cli.console import say
from fpdb.cli.options import SHARE, Number, whole
from fpdb.cli.output import Output, show_facts
from fpdb.errors import InvalidValueError
from fpdb.kinds.declaration import flag

METHODS = {"I": "fingerprint-hash", "II": "sample-hash", "III": "sample-hash", "IV": "sample-hash"}
COLUMNS = ("method", "index", "key_bits", "tables", "radius", "recall", "probes", "candidates", "index_bytes")
PAPER_BITS = 8_192
PLOTTED_RATES = [step / 400 for step in range(201)]


def _ceiling(name: str, event: str) -> options.Decorator:
    help = f"Weak bits: the chance that {event}. [default: {getattr(model.Targets, name)}]"
    return click.option(flag(name), type=Number(1e-300, 1), help=help)


@click.command("plan", short_help="Predict the recall, cost and size of an index; needs no database.")
@click.option("--items", type=whole(1, 10**18), required=True, help="The size of the database, such as 1e6.")
@click.option(
    "--error-rate", type=Number(0, 0.5), required=True, help="The share of a query's bits that are wrong."
)
@click.option("--recall", type=SHARE, default=0.95, show_default=True, help="The share of copies to find.")
@click.option(
    "--bits", type=whole(8, 65_536), help="A fingerprint's length. [default: 8192; weak bits: as needed]"
)
@click.option("--key-bits", type=whole(2, 64), help="A key's length. [default: 32; weak bits: the best]")
@click.option("--weak-bits", "weak", is_flag=True, help="Plan one table that is probed by reliability.")
@options.group(
    "ceilings",
    false_accept=_ceiling("false_accept", "an unrelated query gets a match"),
    mismatch=_ceiling("mismatch", "a copy gets a wrong match"),
)
@plots.option("Draw recall against error rate")
@options.style
def plan_command(
    items: int,
    error_rate: float,
    recall: float,
    bits: int | None,
    key_bits: int | None,
    weak: bool,
    ceilings: Mapping[str, float],
    plot: str | None,
    style: str,
) -> None:
    """Predict what each way to index bit fingerprints needs to reach a recall, and what it costs.

    Method I probes a Hamming ball in each table. The others sample bits: II shortens the keys, III adds
    tables, IV does both.

    \b
    Examples:
      fpdb plan --items 1e6 --error-rate 0.2 --recall 0.9 --plot recall.png
      fpdb plan --items 1e7 --error-rate 0.05 --weak-bits --false-accept 1e-9
    """
    if recall in (0, 1):
        raise click.UsageError("--recall must lie above 0 and below 1, such as 0.999.")
    if weak or ceilings:
        _plan_weak_bits(items, error_rate, model.Targets(recall, **ceilings), bits, key_bits, plot, style)
    else:
        _plan_tables(items, error_rate, recall, bits or PAPER_BITS, key_bits, plot, style)


def _plan_tables(
    items: int,
    error_rate: float,
    recall: float,
    bits: int,
    key_bits: int | None,
    plot: str | None,
    style: str,
) -> None:
    key_bits = key_bits or min(32, bits)
    if key_bits > bits:
        raise click.UsageError(f"--key-bits cannot be more than the fingerprint's {bits} bits.")
    designs = [
        model.design(method, items, error_rate, recall, key_bits=key_bits, tables=bits // key_bits)
        for method in METHODS
    ]
    with Output(style, COLUMNS) as output:
        for design in designs:
            figures: dict[str, Any] = {"index": METHODS[design.method], **vars(design)}
            figures["index_bytes"] = _index_bytes(design.postings, design.key_bits)
            output.write({column: figures[column] for column in COLUMNS})
    if plot:
        curves = {
            f"{d.method}: {d.tables:,} tables, {d.key_bits}-bit keys, radius {d.radius}": [
                model.ball_recall(rate, d.radius, key_bits=d.key_bits, tables=d.tables)
                for rate in PLOTTED_RATES
            ]
            for d in designs
        }
        plots.draw_recall(plot, PLOTTED_RATES, curves, (error_rate, recall))


def _plan_weak_bits(
    items: int,
    error_rate: float,
    targets: model.Targets,
    bits: int | None,
    key_bits: int | None,
    plot: str | None,
    style: str,
) -> None:
    noise = model.GaussianNoise(error_rate)
    choices: dict[str, Any] = ({"bits": bits} if bits else {}) | (
        {"key_bits": [key_bits]} if key_bits else {}
    )
    found = model.configure(
        items,
        targets,
        error_rate=error_rate,
        key_survival=noise.key_survival,
        weak_error_rate=noise.weak_error_rate,
        **choices,
    )
    key = (found.key_bits, found.weak_bits)
    settings = {name: getattr(found, name) for name in ("active_bits", "key_bits", "weak_bits", "threshold")}
    costs = {"probes": 2**found.weak_bits, "candidates": found.candidates}
    verdict = {"bits_needed": found.bits_needed, "meets_targets": found.meets_targets}
    show_facts(
        style, settings | vars(found.rates) | costs | {"index_bytes": _index_bytes(items, key[0])} | verdict
    )
    if plot:
        rates = [rate * min(1, 6 * max(error_rate, 0.01)) for rate in PLOTTED_RATES[::4]]
        recalls = [
            model.table_rates(
                *settings.values(),
                items=items,
                error_rate=each.error_rate,
                key_survival=each.key_survival(*key),
                weak_error_rate=each.weak_error_rate(*key),
            ).recall
            for each in map(model.GaussianNoise, rates)
        ]
        name = f"{key[0]}-bit keys, {key[1]} weak, within {found.threshold} of {found.active_bits} bits"
        plots.draw_recall(plot, rates, {name: recalls}, (error_rate, targets.recall))
    if not found.meets_targets:
        way_out = (
            f"{found.bits_needed:,} bits would"
            if found.bits_needed
            else "No length would; ask for less recall"
        )
        raise InvalidValueError(f"No settings meet the targets, and these come nearest. {way_out}.")
    if style == "table":
        say(
            "To use it: fpdb reindex DB --index weak-bits "
            + " ".join(f"{flag(n)} {v}" for n, v in settings.items())
        )


def _index_bytes(postings: int, key_bits: int) -> int:
    """A posting takes 4 bytes with keys of up to 30 bits and 8 beyond, and about 1.5 for the directory."""
    return postings * (11 if key_bits <= 30 else 19) // 2
