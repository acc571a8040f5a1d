"""Check that this fpdb reads what release 1 wrote, and that release 1 never misreads what this fpdb writes.

Release 1 is built from the git history into build/release1, once. It writes a database, an export and pickles
of every kind and method. This fpdb must find the same items and answers in them, and leave their bytes alone.
Then this fpdb writes, and release 1 must either find the same items or ask to be upgraded.
"""

import argparse
import hashlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "eb9be2a"
ROOT = Path(__file__).parents[2]
CACHE = ROOT / "build" / "release1"
PROGRAM = Path(__file__).with_name("release1_program.py")
TOLERANCE = 0.02  # for scores, seconds and speeds, as in tests/test_pinned.py


def install():
    """Put release 1 in CACHE/site. Its tests, which synthesise the values, stay in CACHE/source."""
    source, unfinished = CACHE / "source", CACHE / "unfinished"
    if (CACHE / "site").exists():
        return
    print(f"Building release 1 in {CACHE}.", flush=True)
    shutil.rmtree(CACHE, ignore_errors=True)
    source.mkdir(parents=True)
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=source, check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", unfinished, source], check=True)
    unfinished.rename(CACHE / "site")


def run(site, action, folder, arguments):
    """Run release1_program.py with the fpdb in the folder `site`, and return its results."""
    results = folder.with_suffix(".results")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), str(CACHE / "source" / "tests")])}
    command = [sys.executable, "-P", PROGRAM, site, action, folder, results, *arguments]
    # Ray's workers import from the working folder first, so it must not be the project's.
    subprocess.run(command, env=environment, cwd=folder.parent, check=True)
    return pickle.loads(results.read_bytes())


def digests(folder):
    """LMDB's lock file is left out: it lists the readers, and holds no data."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "lock.mdb")
    return {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def differences(expected, found, place=""):
    """Where `found` departs from `expected`. Its dicts may have more keys, and may fill in a None."""
    if isinstance(expected, dict) and isinstance(found, dict):
        for key, value in expected.items():
            if value is not None:
                yield from differences(value, found.get(key), f"{place}/{key}")
    elif isinstance(expected, list) and isinstance(found, list) and len(expected) == len(found):
        for index, pair in enumerate(zip(expected, found, strict=True)):
            yield from differences(*pair, f"{place}/{index}")
    elif isinstance(expected, float) and isinstance(found, float):
        if not abs(expected - found) <= TOLERANCE:
            yield f"{place}: expected {expected}, found {found}"
    elif expected != found:
        yield f"{place}: expected {expected!r:.300}, found {found!r:.300}"


def read_unaltered(site, folder, arguments):
    """The results of reading everything in the folder, and the faults if that changed its files."""
    before = digests(folder)
    results = run(site, "read", folder, arguments)
    changed = {name for name, _ in before.items() ^ digests(folder).items()}
    return results, [f"reading altered {name}" for name in sorted(changed)]


def check_upgrade(folder, arguments):
    expected = run(CACHE / "site", "write", folder, arguments)
    found, faults = read_unaltered(ROOT, folder, arguments)
    for name, result in found.items():
        faults += (
            [f"{name}: {result['error']}"] if "error" in result else differences(expected[name], result, name)
        )
    print(f"This fpdb read {len(found)} databases, exports and pickles of release 1: {len(faults)} faults.")
    return faults


def check_downgrade(action, folder, arguments):
    """Only the items are compared, since a later fpdb may give better answers. Pickles only go forward."""
    written = run(ROOT, action, folder, arguments)
    expected = {name: result for name, result in written.items() if not name.endswith("/pickle")}
    found, faults = read_unaltered(CACHE / "site", folder, arguments)
    refused = [name for name in expected if "Upgrade fpdb" in found[name].get("error", "")]
    for name in expected.keys() - refused:
        if "error" in found[name]:
            faults.append(f"{name}: release 1 fails without asking for an upgrade: {found[name]['error']}")
        else:
            faults += differences(expected[name]["items"], found[name]["items"], f"{name} in release 1")
    print(
        f"Of {len(expected)} that this fpdb {'wrote' if action == 'write' else 'added to'}, "
        f"release 1 asked for an upgrade for {len(refused)}: {len(faults)} faults."
    )
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "samples", nargs="*", help="names from tests/samples.py, such as bits; by default all"
    )
    parser.add_argument("--sharded", action="store_true", help="also sharded databases, on a local Ray")
    options = parser.parse_args()
    arguments = [*options.samples, *["--sharded"] * options.sharded]
    install()
    with tempfile.TemporaryDirectory() as name:
        old, new = Path(name, "old"), Path(name, "new")
        faults = check_upgrade(old, arguments)
        faults += check_downgrade("add", old, arguments)
        faults += check_downgrade("write", new, arguments)
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
