"""Copy a corpus without its near duplicates. Each line is a JSON object with a "text".

python examples/corpus_cleaner.py corpus.jsonl clean.jsonl
"""

import json
import sys
import tempfile
from pathlib import Path

import fpdb


def clean(source: Path, target: Path, threshold: float = 0.8) -> int:
    """Return how many lines were left out. The corpus is streamed, and may be larger than memory."""
    with source.open("rb") as lines:
        count = sum(1 for _ in lines)
    with (
        tempfile.TemporaryDirectory() as folder,
        fpdb.create(folder, fpdb.Sets(threshold)) as db,
        source.open("rb") as lines,
    ):
        # Each text is named by the number of its line.
        db.add_many(range(count), (fpdb.shingles(json.loads(line)["text"]) for line in lines))
        dropped = {number for group in db.duplicates() for number in group.drop}
    with source.open("rb") as lines, target.open("xb") as output:
        output.writelines(line for number, line in enumerate(lines) if number not in dropped)
    return len(dropped)


if __name__ == "__main__":
    print(f"Left out {clean(Path(sys.argv[1]), Path(sys.argv[2]))} near duplicates.")
