"""Compare the fingerprints and answers of this system with those of Windows or ARM, on real media.

Each side adds the files, and then searches the databases and exports of both with the same fingerprints.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import fpdb

KINDS = {"audio": fpdb.Audio, "covers": fpdb.Covers, "images": fpdb.Images}


def write(work: Path, side: str) -> None:
    job = json.loads((work / "job.json").read_text())
    with fpdb.create(work / side, KINDS[job["kind"]]()) as db:
        db.add_many(range(len(job["files"])), job["files"])
        db.export(work / f"{side}.export")


def read(work: Path, side: str) -> None:
    """The queries are the fingerprints from there, and the matches are the best three."""
    answers = {}
    with fpdb.open(work / "there") as db:
        queries = [db[name].fingerprint for name in db]
    for source in ("here", "there"):
        restored = fpdb.restore(work / f"{source} restored {side}", work / f"{source}.export")
        for form, db in {"database": fpdb.open(work / source), "export": restored}.items():
            with db:
                found = db.search_many(queries, k=3)
            answers[f"{form} from {source}"] = [[[each.name, each.score] for each in row] for row in found]
    (work / f"{side}.json").write_text(json.dumps(answers))


def report(work: Path) -> None:
    with fpdb.open(work / "here") as here, fpdb.open(work / "there") as there:
        equal = sum(here[name].fingerprint.data == there[name].fingerprint.data for name in here)
        print(f"{equal} of {len(here)} fingerprints have the same bytes.")
    ours, theirs = (json.loads((work / f"{side}.json").read_text()) for side in ("here", "there"))
    own = [dict(row).get(name) for name, row in enumerate(ours["database from here"])]
    scores = list(filter(None, own))
    print(f"{len(scores)} from there find their own from here, with a least score of {min(scores):.3f}.")
    for source, rows in ours.items():
        pairs = [(dict(one), dict(other)) for one, other in zip(rows, theirs[source], strict=True)]
        same = [(one, other) for one, other in pairs if list(one) == list(other)]
        gap = max(abs(one[name] - other[name]) for one, other in same for name in one)
        print(
            f"The {source}: {len(same)} queries have the same matches on both, with scores within {gap:.1g}."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=["windows", "arm"])
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("files", nargs="+", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        files = [str(path.resolve()) for path in arguments.files]  # Wine takes these paths too
        Path(folder, "job.json").write_text(json.dumps({"kind": arguments.kind, "files": files}))
        for step in (write, read):
            step(Path(folder), "here")
            call = f"import sys; from {__spec__.name} import *; {step.__name__}(Path(sys.argv[1]), 'there')"
            runner = [sys.executable, "-m", f"tools.platforms.{arguments.system}"]
            subprocess.run([*runner, "-c", call, folder], check=True)
        report(Path(folder))


if __name__ == "__main__":
    main()
