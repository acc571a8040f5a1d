"""Compile each kernel in cython_ext/ into the package fpdb._kernels.

FPDB_CHECKED=1 builds them with bounds checks, AddressSanitizer and UBSan.
"""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("FPDB_CHECKED") == "1"
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"] if CHECKED else []

# Fused multiply-adds round differently, and a fingerprint must not depend on the processor.
FLAGS = ["-O1", "-g"] if CHECKED else ["-O3", "-g0", "-ffp-contract=off"]

kernels = [
    Extension(
        f"fpdb._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=["cython_ext"],
        depends=[header.as_posix() for header in Path("cython_ext").glob("*.h")],
        extra_compile_args=FLAGS + SANITIZERS,
        extra_link_args=SANITIZERS,
    )
    for source in sorted(Path("cython_ext").glob("*.pyx"))
]

# Cython's support for memoryviews is most of a small kernel. In a module of its own it is compiled only once.
SHARED = "fpdb._kernels._cython"
shared = Extension(SHARED, [], extra_compile_args=FLAGS + SANITIZERS, extra_link_args=SANITIZERS)

setup(
    ext_modules=cythonize(
        [*kernels, shared],
        shared_utility_qualified_name=SHARED,
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=["cython_ext"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
