"""Refresh what the tests pin: the databases and exports of this format, and the public names and signatures.

python tools/pin.py formats     only before a format is released; afterwards, add a version
python tools/pin.py interface
"""

import argparse
import json
import lzma
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "tests")]

import pinned  # noqa: E402
from samples import build  # noqa: E402

from fpdb.store.state import FORMAT_VERSION  # noqa: E402

RELEASE = "eb9be2a"  # the commit of the latest release


def pin_formats():
    target, recorded = pinned.FIXTURES / f"format{FORMAT_VERSION}", {}
    target.mkdir(parents=True, exist_ok=True)
    for label, sample in pinned.FORMATS[FORMAT_VERSION].items():
        with tempfile.TemporaryDirectory() as folder, build(Path(folder) / "db", sample) as db:
            recorded[label] = pinned.account(db, sample)
            db.backup(Path(folder) / "copy")  # which has no free pages
            db.export(Path(folder) / "export")
            for suffix, name in (("mdb", "copy/data.mdb"), ("export", "export")):
                (target / f"{label}.{suffix}.xz").write_bytes(lzma.compress(Path(folder, name).read_bytes()))
    lines = (f"{json.dumps(label)}: {json.dumps(account)}" for label, account in recorded.items())
    (target / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def pin_interface():
    """The released lines stay, so that the tests can tell whether today's signatures still honour them."""
    path = "tests/fixtures/interface.txt"
    released = subprocess.check_output(["git", "show", f"{RELEASE}:{path}"], cwd=ROOT, text=True).splitlines()
    lines = dict.fromkeys([*released, *pinned.interface()])
    (ROOT / path).write_text("".join(f"{line}\n" for line in lines))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", nargs="+", choices=["formats", "interface"])
    for what in parser.parse_args().what:
        {"formats": pin_formats, "interface": pin_interface}[what]()
