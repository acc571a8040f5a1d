"""Compiles the kernels with a cross compiler, from the sources and flags that setup.py gives."""

import contextlib
import runpy
import shutil
import subprocess
from collections.abc import Collection, Sequence
from pathlib import Path

from setuptools import Extension

ROOT = Path(__file__).parents[2]

# What a native build inherits from the flags with which Python itself was compiled.
PYTHON_FLAGS = ["-DNDEBUG", "-fwrapv", "-fPIC"]


def extensions() -> list[Extension]:
    """The kernels, translated to C. Their paths are relative to ROOT."""
    with contextlib.chdir(ROOT):
        return runpy.run_path("setup.py")["kernels"]()


def python_headers(platform: str) -> Path:
    """The folder with Python.h for one of conda's platforms, such as osx-arm64. It is downloaded once."""
    prefix = ROOT / "build/headers" / platform
    if not prefix.exists():
        if not shutil.which("micromamba"):
            raise SystemExit(f"Install micromamba, which fetches Python's headers for {platform}.")
        options = ["--quiet", "--yes", "--no-deps", "--channel", "conda-forge", "--platform", platform]
        subprocess.run(["micromamba", "create", *options, "--prefix", prefix, "python=3.12"], check=True)
    return next(prefix.glob("include/**/Python.h")).parent


def cross_compile(
    compiler: Sequence[str],
    includes: Sequence[Path],
    link: Sequence[str],
    suffix: str,
    folder: Path,
    only: Collection[str] = (),
) -> list[Path]:
    """Build each kernel, or those named in `only`, as `folder`/NAME`suffix`, and return the paths.

    `compiler` is a command that takes GCC's options, `includes` hold the target's Python.h, and `link` are
    the last arguments of the linker. A kernel that is newer than its sources is left alone.
    """
    folder.mkdir(parents=True, exist_ok=True)
    cache = ["ccache"] if shutil.which("ccache") and "gcc" in compiler[0] else []
    modules = []
    for kernel in extensions():
        name = kernel.name.rpartition(".")[2]
        if only and name not in only:
            continue
        module = folder.resolve() / (name + suffix)
        modules.append(module)
        changed = max(
            (ROOT / path).stat().st_mtime for path in [*kernel.sources, *kernel.depends, "setup.py"]
        )
        if module.exists() and module.stat().st_mtime > changed:
            continue
        print("compiling", module.name, flush=True)
        flags = [*PYTHON_FLAGS, *kernel.extra_compile_args]
        flags += [f"-I{path}" for path in [*kernel.include_dirs, *map(Path.resolve, includes)]]
        compiled = module.with_suffix(".o")
        subprocess.run(
            [*cache, *compiler, *flags, "-c", *kernel.sources, "-o", compiled], cwd=ROOT, check=True
        )
        subprocess.run([*compiler, "-shared", compiled, "-o", module, *link], check=True)
        compiled.unlink()
    return modules
