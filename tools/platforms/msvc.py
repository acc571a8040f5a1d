"""Checks the kernels for what MSVC would refuse or get wrong, with the Clang of the package ziglang.

Clang reads them for 64-bit Windows with MSVC's macros. That finds mistakes in those branches, extensions of
GCC outside them, and numbers that a long of 32 bits would cut short. It does not show that MSVC builds them.
"""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import ziglang

from tools.platforms.kernels import ROOT, extensions, python_headers

ZIG = Path(ziglang.__file__).parent
COMMAND = [
    *(ZIG / "zig", "clang", "--target=x86_64-w64-windows-gnu", "-fms-extensions", "-U_MSC_VER", "-nostdinc"),
    *("-isystem", ZIG / "lib/include", "-isystem", ZIG / "lib/libc/include/any-windows-any"),
    *("-D_WIN32_WINNT=0xa00", "-Icython_ext", "-include", Path(__file__).with_name("msvc.h")),
    *("-fno-caret-diagnostics", "-fno-color-diagnostics"),
]
WARNINGS = ["-Wconversion", "-Wgnu", "-Wpointer-arith", "-Wvla", "-Wzero-length-array"]

FAULT = re.compile(
    r"error:|\[-W(gnu|pointer-arith|vla|zero)|(precision|signedness): .* to '(unsigned )?long'"
)
GNU_WORD = re.compile(r"\b(__attribute__|__asm__|__atomic_\w+|__builtin_\w+|__int128|__typeof__|restrict)\b")
VECTOR_OPERATOR = re.compile(r"Operator .* '__m\d+i'.*(?<!prefix) '[-+*/&|^<>]+=?'|'__m\d+i'.* prefix '[-~]'")


def clang(*arguments: str | Path, source: str = "") -> subprocess.CompletedProcess[str]:
    return subprocess.run([*COMMAND, *arguments], input=source, cwd=ROOT, capture_output=True, text=True)


def faults_in_headers() -> Iterator[str]:
    """Clang accepts GCC's extensions under any macros, so they are sought in what it has read."""
    headers = [path for path in sorted(ROOT.glob("cython_ext/*.h")) if path.name != "sliced_loops.h"]
    source = "int kernels_begin;\n" + "".join(f'#include "{path.name}"\n' for path in headers)

    def own_lines(*options: str) -> list[str]:
        return clang(*options, "-xc", "-", source=source).stdout.split("kernels_begin")[1].splitlines()

    # Some intrinsics are macros that stand for Clang's own built-in functions.
    allowed = re.compile(r"__builtin_(ia32_\w+|prefetch\(\(const void ?\*\))")
    yield from (line for line in own_lines("-E") if GNU_WORD.search(allowed.sub("", line)))
    yield from filter(VECTOR_OPERATOR.search, own_lines("-fsyntax-only", "-Xclang", "-ast-dump"))


def faults() -> Iterator[str]:
    python = python_headers("win-64")
    yield from faults_in_headers()
    for path in sorted(ROOT.glob("cython_ext/*.p*")):
        yield from (f"{path.name}: {word}" for word in GNU_WORD.findall(path.read_text()))
    for kernel in extensions():
        report = clang("-fsyntax-only", *WARNINGS, "-isystem", python, *kernel.sources).stderr
        yield from filter(FAULT.search, report.splitlines())


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or print("Nothing was found that MSVC is known to refuse."))
