#!/usr/bin/env python3
"""Moravec and Cox's experiment: measured recall beside the model, on uniform 8192-bit fingerprints.

Usage: python -m tools.papers.bits PLOT [--items N] [--queries N]
"""

import argparse
import tempfile
from functools import partial

import matplotlib.pyplot as plt
import numpy as np

import fpdb
from fpdb import model
from tools.benchmarks.bits import codes_of, damaged, first_names


def sweep(db, codes, label, radius, predict):
    """Plot the error rates over which the recall falls, and return the deviations in standard errors."""
    rates = np.linspace(0.08, 0.38, 301)
    curve = np.array([predict(rate) for rate in rates])
    (line,) = plt.plot(rates, curve, linewidth=1, linestyle="--" if "Sample" in label else "-")
    tried = [rates[np.argmax(curve <= recall)] for recall in (0.99, 0.9, 0.7, 0.5, 0.3, 0.1)]
    measured = []
    for rate in tried:
        found = first_names(db.search_many(damaged(codes, rate), radius=radius))
        measured.append(np.mean(found == range(len(codes))))
        print(f"{label}, error rate {rate:.3f}: measured {measured[-1]:.3f}, model {predict(rate):.3f}")
    plt.plot(tried, measured, "o", color=line.get_color(), label=label)
    expected = np.array([predict(rate) for rate in tried])
    return (measured - expected) / np.sqrt(expected * (1 - expected) / len(codes))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plot")
    parser.add_argument("--items", type=int, default=100_000)
    parser.add_argument("--queries", type=int, default=1000)
    arguments = parser.parse_args()
    codes = codes_of(arguments.items, 8192)
    asked = codes[: arguments.queries]
    plt.figure(figsize=(7.5, 4), layout="constrained")
    with tempfile.TemporaryDirectory() as folder, fpdb.create(folder, fpdb.Bits(8192)) as db:
        db.add_many(range(len(codes)), codes)
        deviations = [
            sweep(db, asked, f"radius {radius}", radius, partial(model.ball_recall, radius=radius))
            for radius in range(4)
        ]
        db.reindex(fpdb.SampleHash(32, 256))
        deviations.append(sweep(db, asked, "SampleHash(32, 256)", 0, model.sample_recall))
    print(f"largest deviation of {np.size(deviations)}: {np.abs(deviations).max():.1f} standard errors")
    plt.gca().set(xlabel="bit error rate", ylabel="recall", title="Measured (dots) and predicted (lines)")
    plt.legend()
    plt.savefig(arguments.plot, dpi=100)


if __name__ == "__main__":
    main()
