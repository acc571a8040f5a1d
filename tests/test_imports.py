import shutil
import subprocess
import sys
from pathlib import Path

import fpdb


def test_importing_fpdb_loads_no_numpy():
    """The command holds BLAS to one thread, which it can do only before numpy loads."""
    script = "import sys, fpdb.cli; print('numpy' in sys.modules, fpdb.model.ball_size(8, 1))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["False", "9"]


def test_source_without_compiled_kernels_says_what_to_do(tmp_path):
    source = Path(fpdb.__file__).parent
    shutil.copytree(source, tmp_path / "fpdb", ignore=shutil.ignore_patterns("*.so", "*.pyd", "__pycache__"))
    # An editable install would supply the missing modules, so its finder is taken away.
    script = (
        "import sys; sys.meta_path[:] = [f for f in sys.meta_path if 'editable' not in repr(f)];"
        "import fpdb; fpdb.Bits"
    )
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert "start Python in another folder" in result.stderr.splitlines()[-1]
