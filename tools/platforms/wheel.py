"""Builds the sdist and from it a Linux wheel into dist/, and tries the wheel where there is no compiler."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).parents[2]
DIST = ROOT / "dist"

MAKE_PICTURES = """
import os, pictures
os.mkdir("photos")
for seed in range(5):
    pictures.photograph(seed).save(f"photos/{seed}.png")
pictures.photograph(3).reduce(2).save("copy.jpg", quality=40)
"""


def build(scratch: Path) -> Path:
    """auditwheel tags the wheel with the oldest C library that has all the symbols it uses."""
    subprocess.run([sys.executable, "-m", "build", "--outdir", scratch, ROOT], check=True)
    [sdist], [plain] = scratch.glob("*.tar.gz"), scratch.glob("*.whl")
    subprocess.run(
        [sys.executable, "-m", "auditwheel", "repair", "-w", scratch / "tagged", plain], check=True
    )
    [wheel] = scratch.glob("tagged/*.whl")
    DIST.mkdir(exist_ok=True)
    shutil.copy(sdist, DIST)
    return Path(shutil.copy(wheel, DIST))


def try_out(wheel: Path, scratch: Path) -> None:
    """Add and search music and pictures, with only a new environment's programs on the path."""
    venv.create(scratch / "venv", with_pip=True, symlinks=True)
    environment = os.environ | {"PATH": str(scratch / "venv/bin"), "PYTHONPATH": str(ROOT / "tests")}

    def run(*command: str | Path) -> str:
        return subprocess.check_output(command, cwd=scratch, env=environment, text=True)

    run("pip", "install", "--only-binary", ":all:", wheel)
    print(run("python", ROOT / "tools/demo.py"))
    run("python", "-c", MAKE_PICTURES)
    run("fpdb", "add", "photos.fpdb", "photos")
    matches = json.loads(run("fpdb", "search", "photos.fpdb", "copy.jpg", "--json"))["matches"]
    if [Path(match["name"]).name for match in matches] != ["3.png"]:
        sys.exit(f"The copy of 3.png matched {matches}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        wheel = build(Path(folder))
        try_out(wheel, Path(folder))
    print(f"{wheel} installs without a compiler, and finds clips and pictures.")
