"""Checks the NEON and the portable sliced scan on an emulated 64-bit ARM.

It needs Debian's gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user.
"""

import os
import subprocess
import tempfile
from pathlib import Path

SOURCE = Path(__file__).with_name("sliced.c")
HEADERS = Path(__file__).parents[2] / "cython_ext"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        program = Path(scratch, "sliced")
        subprocess.run(
            ["aarch64-linux-gnu-gcc", "-O3", "-static", "-I", HEADERS, SOURCE, "-o", program], check=True
        )
        for portable in "01":
            subprocess.run(
                ["qemu-aarch64", program], env=os.environ | {"FPDB_PORTABLE": portable}, check=True
            )
