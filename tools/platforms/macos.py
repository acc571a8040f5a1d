"""Compiles and links the kernels for macOS, with the Clang and the system headers of the package ziglang.

Nothing on Linux can run the result.
"""

import argparse
import sys

from tools.platforms.kernels import ROOT, cross_compile, python_headers

# For each of conda's platforms, the processor and the oldest macOS that the wheels are for.
TARGETS = {"osx-arm64": "aarch64-macos.11.0", "osx-64": "x86_64-macos.11.0"}

# A thread has a stack of 512 KB there.
WARNINGS = ["-Wframe-larger-than=32768", "-Werror=frame-larger-than"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kernels", nargs="*", help="the kernels to build; by default all")
    only = parser.parse_args().kernels
    for platform, target in TARGETS.items():
        folder = ROOT / "build/macos" / platform
        compiler = [sys.executable, "-m", "ziglang", "cc", "-target", target, *WARNINGS]
        link = ["-undefined", "dynamic_lookup"]  # The interpreter provides Python's symbols.
        modules = cross_compile(compiler, [python_headers(platform)], link, ".so", folder, only)
        print(f"{len(modules)} modules for {target} are in {folder}")
