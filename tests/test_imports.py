import subprocess
import sys


def test_importing_fpdb_loads_no_numpy():
    """The command holds BLAS to one thread, which it can do only before numpy loads."""
    script = "import sys, fpdb.cli; print('numpy' in sys.modules, fpdb.model.ball_size(8, 1))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["False", "9"]
