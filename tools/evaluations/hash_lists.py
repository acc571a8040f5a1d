"""Real lists of PDQ and vPDQ hashes, added and searched by the command, against brute force.

FOLDER is a checkout of github.com/facebook/ThreatExchange. Every row must become an item, and every search
must find just the hashes that lie within the distance.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

DISTANCE = 31  # the threshold that PDQ's authors recommend


def command(*arguments):
    done = subprocess.run([sys.executable, "-m", "fpdb", *map(str, arguments), "--json"], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return [json.loads(line) for line in done.stdout.splitlines()]


def hashes_in(paths):
    """Their names and their words, found without fpdb."""
    rows = [(path, re.findall("[0-9a-f]{64}", path.read_text())) for path in paths]
    names = [f"{path}#{row}" for path, found in rows for row in range(len(found))]
    data = bytes.fromhex("".join(digits for _, found in rows for digits in found))
    return np.array(names), np.frombuffer(data, np.uint64).reshape(-1, 4)


def check(title, stored, queries):
    names, words = hashes_in(stored)
    with tempfile.TemporaryDirectory() as folder:
        (counts,) = command("add", Path(folder, "db"), *stored)
        options = ("--all", "--max-distance", DISTANCE, "--recall", 1)
        answers = command("search", Path(folder, "db"), *queries, *options)
    right = matches = 0
    for answer, query in zip(answers, hashes_in(queries)[1], strict=True):
        distances = np.bitwise_count(words ^ query).sum(axis=1)
        expected = dict(zip(names[distances <= DISTANCE], distances[distances <= DISTANCE], strict=True))
        right += {match["name"]: match["distance"] for match in answer["matches"]} == expected
        matches += len(expected)
    print(
        f"{title}: {counts['added']:,} of {len(names):,} rows stored; {right:,} of {len(answers):,} answers "
        f"equal brute force, with {matches:,} matches"
    )
    return counts["added"] == len(names) and right == len(answers)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.resolve()
    pdq, videos = folder / "pdq/data/reg-test-input", sorted((folder / "vpdq/sample-hashes").glob("*.txt"))
    results = [
        check(
            "PDQ", [pdq / "haystack.txt", pdq / "long256.dat"], [pdq / "needles.txt", pdq / "short256.dat"]
        ),
        check("vPDQ", videos, [path for path in videos if path.name.startswith("doorknob")]),
    ]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
