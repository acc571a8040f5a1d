"""Run the tests with Windows's Python under Wine, with kernels from MinGW. It needs Debian on x86-64.

Arguments go to that Python in place of the tests: `-m fpdb --help`, or `-m pytest tests/cli`.
"""

import asyncio
import os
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

VERSION = "3.12"
FOLDER = ROOT / "build/windows"
PYTHON = FOLDER / "python"
SITE = PYTHON / "Lib/site-packages"
# GCC cannot align the stack of Windows for AVX.
COMPILER = ["x86_64-w64-mingw32-gcc", "-DMS_WIN64=", "-Wa,-muse-unaligned-vector-move"]
WINE = {
    "WINEPREFIX": str(FOLDER / "wine"),
    "WINEDEBUG": "-all",
    "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree=;mshtml=;winedbg.exe=",  # numpy needs Microsoft's ucrtbase
    "LC_ALL": "C.UTF-8",
}


async def install_python() -> None:
    """From conda-forge."""
    pip("install", "--target", FOLDER / "installer", "py-rattler==0.28.*")
    sys.path.append(str(FOLDER / "installer"))
    import rattler

    version = rattler.PackageName("__win"), rattler.Version("10"), rattler.BuildString("0")
    packages = await rattler.solve(
        ["conda-forge"],
        [f"python {VERSION}.*"],
        platforms=["win-64", "noarch"],
        virtual_packages=[rattler.GenericVirtualPackage(*version)],
    )
    await rattler.install(packages, PYTHON, platform=rattler.Subdir("win-64"), show_progress=False)


def main() -> int:
    environment = os.environ | WINE
    install_debian_packages("wine", "wine64", "gcc-mingw-w64-x86-64-posix")
    if not (ready := FOLDER / "ready").exists():
        asyncio.run(install_python())
        install_requirements(SITE, VERSION, ["win_amd64"], "colorama")
        (PYTHON / "DLLs/_wmi.pyd").unlink()  # Wine 8 crashes in it, and `platform` can do without
        (SITE / "wine.pth").write_text("import _winapi; del _winapi.CopyFile2")  # which Wine 8 lacks
        run("wine", "winecfg", "-v", "win10", env=environment)
        ready.touch()
    link = [f"-L{PYTHON}", f"-lpython{VERSION.replace('.', '')}", "-static-libgcc"]
    kernels = cross_compile(COMPILER, [PYTHON / "include"], link, ".pyd", FOLDER / "kernels")
    copy_project(FOLDER / "source", SITE, kernels)
    command = ["wine", PYTHON / "python.exe", *test_arguments()]
    if sys.stdout.isatty():
        return subprocess.run(command, cwd=FOLDER / "source", env=environment).returncode
    # Under Wine, Python can write to a pipe of Linux but not to its files.
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=FOLDER / "source", env=environment, **pipes) as child:
        while output := child.stdout.read1():
            os.write(sys.stdout.fileno(), output)
    return child.returncode


if __name__ == "__main__":
    sys.exit(main())
