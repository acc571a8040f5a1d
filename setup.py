"""Compile each kernel in cython_ext/ into the package fpdb._kernels.

FPDB_CHECKED=1 builds them with bounds checks, AddressSanitizer and UBSan.
"""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CHECKED = os.environ.get("FPDB_CHECKED") == "1"
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"] if CHECKED else []

# Fused multiply-adds round differently, and a fingerprint must not depend on the processor. MSVC fuses none
# under /fp:precise since Visual Studio 2022, and setuptools gives it /O2.
GNU_FLAGS = ["-ffp-contract=off", *(["-O1", "-g"] if CHECKED else ["-O3", "-g0"]), *SANITIZERS]
MSVC_FLAGS = ["/fp:precise"]

# Cython's support for memoryviews is most of a small kernel. In a module of its own it is compiled only once.
SHARED = "fpdb._kernels._cython"


class BuildKernels(build_ext):
    def build_extension(self, extension: Extension) -> None:
        if self.compiler.compiler_type == "msvc":
            extension.extra_compile_args, extension.extra_link_args = MSVC_FLAGS, []
        super().build_extension(extension)


def kernels() -> list[Extension]:
    """The kernels, translated to C."""
    flags = {"extra_compile_args": GNU_FLAGS, "extra_link_args": SANITIZERS}
    headers = sorted(header.as_posix() for header in Path("cython_ext").glob("*.h"))
    modules = [
        Extension(
            f"fpdb._kernels.{source.stem}",
            [source.as_posix()],
            include_dirs=["cython_ext"],
            depends=headers,
            **flags,
        )
        for source in sorted(Path("cython_ext").glob("*.pyx"))
    ]
    return cythonize(
        [*modules, Extension(SHARED, [], **flags)],
        shared_utility_qualified_name=SHARED,
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=["cython_ext"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "freethreading_compatible": True,
        },
    )


if __name__ == "__main__":
    setup(
        ext_modules=kernels(),
        cmdclass={"build_ext": BuildKernels},
        options={"build_ext": {"parallel": os.cpu_count()}},
    )
