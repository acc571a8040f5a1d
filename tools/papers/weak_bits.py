#!/usr/bin/env python3
"""Weak bits on simulated features: standard normal, with Gaussian noise, each bit a sign.

rates          measured Pc, Pm and Pf beside the model
probes PLOT    probes for a recall of 0.95: weak bits against a Hamming ball
growth PLOT    one database as it grows and its queries get noisier
"""

import argparse
import math
import tempfile
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fpdb
from fpdb import WeakBits, model
from tools.benchmarks.bits import RANDOM, codes_of, first_names, timed


def copies(codes, error_rate):
    """Noisy queries of packed codes, and their reliability."""
    signs = np.unpackbits(codes, axis=1).astype(np.float32) * 2 - 1
    features = signs * np.abs(RANDOM.standard_normal(signs.shape, np.float32))
    features += model.GaussianNoise(error_rate).deviation * RANDOM.standard_normal(signs.shape, np.float32)
    return features > 0, np.abs(features)


def predicted(index, items, error_rate):
    noise, key = model.GaussianNoise(error_rate), (index.key_bits, index.weak_bits)
    return model.table_rates(
        index.active_bits,
        *key,
        index.threshold,
        items=items,
        error_rate=error_rate,
        key_survival=noise.key_survival(*key),
        weak_error_rate=noise.weak_error_rate(*key),
    )


def measured(db, codes, error_rate, count):
    """The rates over `count` copies and as many unrelated queries, and the microseconds for a copy."""
    rows = RANDOM.choice(len(codes), count, replace=count > len(codes))
    queries, reliability = copies(codes[rows], error_rate)
    seconds, answers = timed(lambda: db.search_many(queries, reliability=reliability, threads=1))
    found = first_names(answers)
    accepted = db.search_many(codes_of(count, db.kind.bits), reliability=reliability)
    rates = model.Rates(
        np.mean(found == rows), np.mean(first_names(accepted) >= 0), np.mean((found != rows) & (found >= 0))
    )
    return rates, 1e6 * seconds / count


def rates(folder, _):
    """Settings loose enough for mistakes to be counted."""
    count, worst = 20_000, 0
    for items, error_rate, *settings in [
        (100_000, 0.10, 40, 16, 4, 7),
        (100_000, 0.05, 32, 16, 2, 3),
        (100_000, 0.15, 48, 14, 8, 11),
        (300_000, 0.08, 40, 20, 6, 6),
        (300_000, 0.12, 56, 18, 10, 12),
        (1_000_000, 0.03, 36, 24, 3, 3),
        (1_000_000, 0.10, 64, 20, 8, 16),
        (1_000_000, 0.05, 40, 22, 0, 4),
    ]:
        codes, index = codes_of(items, 64), WeakBits(*settings)
        with tempfile.TemporaryDirectory(dir=folder) as path, fpdb.create(path, fpdb.Bits(64, index)) as db:
            db.add_many(range(items), codes)
            found = measured(db, codes, error_rate, count)[0]
        cells = []
        for name, expected in vars(predicted(index, items, error_rate)).items():
            deviation = (getattr(found, name) - expected) / math.sqrt(expected * (1 - expected) / count)
            worst = max(worst, abs(deviation))
            cells.append(f"{name} {getattr(found, name):.4f} / {expected:.4f} ({deviation:+.1f})")
        print(f"{items:>9,} items, p {error_rate:.2f}, L I W tau {settings}: {', '.join(cells)}")
    print(f"measured / predicted (standard errors); the largest deviation is {worst:.1f}")


def probes(folder, plot):
    """The fewest weak bits, and the least radius, at which a real index finds 95% of 5,000 copies."""
    codes, error_rates, needed = codes_of(5000, 128), np.arange(2, 16) / 100, []
    with fpdb.create(folder / "db", fpdb.Bits(128, WeakBits(128, 24, 0, 40))) as db:
        db.add_many(range(len(codes)), codes)

        def enough(queries, **options):
            return np.mean(first_names(db.search_many(queries, **options)) == range(len(codes))) >= 0.95

        radius = weak_bits = 0
        for error_rate in error_rates:
            queries, reliability = copies(codes, error_rate)
            while not enough(queries, radius=radius):
                radius += 1
            while not enough(queries, reliability=reliability):
                weak_bits += 1
                db.reindex(WeakBits(128, 24, weak_bits, 40))
            needed.append((model.ball_size(24, radius), 2**weak_bits))
            print(f"error rate {error_rate:.2f}: ball {needed[-1][0]:,}, weak bits {needed[-1][1]:,}")
    ball, weak = np.transpose(needed)
    left, right = plt.figure(figsize=(9, 3.5), layout="constrained").subplots(1, 2)
    left.semilogy(error_rates, ball, "o-", label="Hamming ball")
    left.semilogy(error_rates, weak, "o-", label="weak bits")
    left.set(xlabel="bit error rate", ylabel="probes", title="24-bit keys, recall 0.95")
    left.legend()
    right.plot(error_rates, ball / weak, "o-", color="black")
    right.set(xlabel="bit error rate", ylabel="times fewer probes", title="Gain of weak bits", ylim=0)
    plt.savefig(plot, dpi=100)


def growth(folder, plot):
    """The size grows with no call to `tune`. When the noise rises, the database is told so."""
    steps = [(10**power, 0.03) for power in range(4, 8)] + [(10**7, rate) for rate in (0.06, 0.09, 0.12)]
    codes = codes_of(steps[-1][0], 192)
    databases = {
        name: fpdb.create(folder / name, fpdb.Bits(192)) for name in ("retuned", "fixed", "worst case")
    }
    noise = model.GaussianNoise(steps[-1][1])
    worst = model.configure(
        len(codes),
        model.Targets(recall=0.96),  # with the margin that `tune` keeps
        error_rate=noise.error_rate,
        key_survival=noise.key_survival,
        weak_error_rate=noise.weak_error_rate,
        bits=192,
        key_bits=range(4, 33, 2),
    )
    databases["worst case"].reindex(
        WeakBits(worst.active_bits, worst.key_bits, worst.weak_bits, worst.threshold)
    )
    figure = plt.figure(figsize=(9, 6), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True).ravel()
    for name, db in databases.items():
        rows, told = [], None
        for items, error_rate in steps:
            db.add_many(range(len(db), items), codes[len(db) : items])
            if (name == "retuned" and error_rate != told) or (name == "fixed" and told is None):
                seconds, _ = timed(partial(db.tune, error_rate=error_rate, auto=name == "retuned"))
                print(f"{name}: tuned in {seconds:.1f} s")
                told = error_rate
            index = db.kind.index
            count = 300 if name == "worst case" else 3000  # whose queries take milliseconds
            found, microseconds = measured(db, codes[:items], error_rate, count)
            expected = predicted(index, items, error_rate)
            rows.append((found.recall, expected.false_accept, index.active_bits, microseconds))
            print(
                f"{name}: {items:,} items, p {error_rate}, {tuple(vars(index).values())}: "
                f"recall {found.recall:.4f} (model {expected.recall:.4f}), "
                f"false accepts {found.false_accept:.1e} (model {expected.false_accept:.1e}), "
                f"mismatches {found.mismatch:.1e}, {microseconds:.0f} us"
            )
        db.close()
        for panel, values in zip(panels, np.transpose(rows), strict=True):
            panel.plot(values, "o-", label=name)
    labels = [f"$10^{round(math.log10(items))}$\n{rate}" for items, rate in steps]
    titles = ["Recall, measured", "False accepts, by the model", "Active bits", "Microseconds a query"]
    for panel, title, target in zip(panels, titles, [0.95, 1e-6, None, None], strict=True):
        panel.set(title=title, xticks=range(len(steps)), xticklabels=labels)
        if target:
            panel.axhline(target, color="grey", linestyle=":", label="target")
    panels[1].set_yscale("log")
    panels[0].legend()
    figure.supxlabel("items, and bit error rate")
    plt.savefig(plot, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["rates", "probes", "growth"])
    parser.add_argument("plot", nargs="?", default="weak_bits.png")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        {"rates": rates, "probes": probes, "growth": growth}[arguments.part](Path(scratch), arguments.plot)
