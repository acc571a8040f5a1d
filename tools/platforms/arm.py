"""Run the tests with Debian's Python for 64-bit ARM under QEMU. It needs Debian 12, whose QEMU can set pages.

Arguments go to that Python in place of the tests: `-m fpdb --help`, or `-m pytest tests/cli`.
PAGE_KB and ADDRESS_BITS in the environment describe the machine. The address space is 34 bits unless
stated, which is a harder test than 39 and spares QEMU a second's work for each map.

QEMU cannot give a program robust mutexes, so LMDB is built with semaphores. That and pages of 16 KB are also
what a Mac has.
"""

import os
import platform
import shlex
import subprocess
import sys

from tools.platforms.kernels import ROOT, cross_compile
from tools.platforms.setting_up import (
    copy_project,
    install_debian_packages,
    install_requirements,
    pip,
    run,
    test_arguments,
)

VERSION = "3.11"
FOLDER = ROOT / "build/arm"
SYSTEM, VENV = FOLDER / "debian", FOLDER / "venv"
SITE = VENV / f"lib/python{VERSION}/site-packages"
COMPILER = "aarch64-linux-gnu-gcc"
INCLUDES = [SYSTEM / f"usr/include/python{VERSION}", FOLDER / "include"]
PLATFORMS = [f"manylinux_2_{minor}_aarch64" for minor in range(17, 37)] + ["manylinux2014_aarch64"]

# A script in place of python, so that the processes that the tests start are emulated too.
LAUNCHER = """#!/bin/sh
export QEMU_PAGESIZE=$((${{PAGE_KB:-16}} << 10)) QEMU_RESERVED_VA=$((1 << ${{ADDRESS_BITS:-34}}))
exec qemu-aarch64 -cpu cortex-a72 -L {system} -0 {launcher} {system}/usr/bin/python{version} "$@"
"""


def install_python() -> None:
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    FOLDER.mkdir(parents=True, exist_ok=True)
    packages = "--include=python3,libpython3-dev,libstdc++6,libgomp1"
    run("mmdebstrap", "--quiet", "--variant=extract", "--arch=arm64", packages, suite, SYSTEM)
    (VENV / "bin").mkdir(parents=True, exist_ok=True)
    (VENV / "pyvenv.cfg").write_text(f"home = {SYSTEM}/usr/bin\ninclude-system-site-packages = false\n")
    launcher = VENV / "bin/python"
    quoted = {"system": shlex.quote(str(SYSTEM)), "launcher": shlex.quote(str(launcher))}
    launcher.write_text(LAUNCHER.format(version=VERSION, **quoted))
    launcher.chmod(0o755)
    (FOLDER / "include").mkdir(exist_ok=True)
    (FOLDER / "include/aarch64-linux-gnu").symlink_to(SYSTEM / "usr/include/aarch64-linux-gnu")


def install_lmdb() -> None:
    changes = ["-DMDB_USE_POSIX_SEM", "-include", str(ROOT / "tools/platforms/whole_maps.h")]
    flags = shlex.join(["-O2", "-fPIC", *changes, *(f"-I{path}" for path in INCLUDES)])
    tools = {"CC": COMPILER, "LDSHARED": f"{COMPILER} -shared", "CFLAGS": flags}
    tools["SETUPTOOLS_EXT_SUFFIX"] = f".cpython-{VERSION.replace('.', '')}-aarch64-linux-gnu.so"
    options = ["--upgrade", "--no-deps", "--no-cache-dir", "--no-binary=lmdb"]
    pip("install", *options, "--target", SITE, "lmdb", env=os.environ | tools)


def main() -> int:
    install_debian_packages(
        "qemu-user", "gcc-aarch64-linux-gnu", "libc6-dev-arm64-cross", "mmdebstrap", "patch"
    )
    if not (ready := FOLDER / "ready").exists():
        install_python()
        install_requirements(SITE, VERSION, PLATFORMS)
        install_lmdb()
        ready.touch()
    kernels = cross_compile([COMPILER], INCLUDES, [], ".so", FOLDER / "kernels")
    copy_project(FOLDER / "source", SITE, kernels)
    return subprocess.run([VENV / "bin/python", *test_arguments()], cwd=FOLDER / "source").returncode


if __name__ == "__main__":
    sys.exit(main())
