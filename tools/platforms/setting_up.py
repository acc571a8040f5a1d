"""What the runs on other systems share: Debian's packages, the requirements, and a copy of the project."""

import os
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterable
from pathlib import Path

from tools.platforms.kernels import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
NOT_FOR_TESTS = ("Cython", "cython-lint", "msgpack-types", "mypy", "ray", "ruff", "setuptools")


def run(*command: str | Path, **options) -> None:
    subprocess.run(command, check=True, **options)


def install_debian_packages(*names: str) -> None:
    known = subprocess.run(["dpkg-query", "-Wf", "${db:Status-Status}\n", *names], capture_output=True)
    if known.stdout.split() != [b"installed"] * len(names):
        apt = ["sudo"] * (os.geteuid() != 0) + ["apt-get", "--yes"]
        run(*apt, "update")
        run(*apt, "install", "--no-install-recommends", *names)


def pip(*arguments: str | Path, **options) -> None:
    run(sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", *arguments, **options)


def install_requirements(site: Path, python: str, platforms: Iterable[str], *more: str) -> None:
    """The wheels that the tests need, for another system."""
    tests = [each for each in PROJECT["optional-dependencies"]["dev"] if not each.startswith(NOT_FOR_TESTS)]
    flags = [f"--python-version={python}", *(f"--platform={each}" for each in platforms)]
    pip("install", "--only-binary=:all:", "--target", site, *flags, *PROJECT["dependencies"], *tests, *more)


def copy_project(source: Path, site: Path, kernels: Iterable[Path]) -> None:
    """Install a copy of the working tree, so that it may be edited while the tests run."""
    shutil.rmtree(source, ignore_errors=True)
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=ROOT, text=True).split("\0"):
        if (ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(ROOT / name, source / name)
    for kernel in kernels:
        shutil.copy2(kernel, source / "fpdb/_kernels")
    (site / "fpdb.pth").write_text(os.path.relpath(source, site))
    (info := site / "fpdb_lmdb-0.dist-info").mkdir(exist_ok=True)
    (info / "METADATA").write_text(f"Name: {PROJECT['name']}\nVersion: {PROJECT['version']}\n")


def test_arguments() -> list[str]:
    """Those of this program for Python, or else all tests but the cluster's."""
    return sys.argv[1:] or ["-m", "pytest", "--quiet", "-rsfE", "--ignore=tests/cluster"]
