"""Compiled kernels. Their sources are in cython_ext/."""

import importlib
import os

try:
    importlib.import_module("._cython", __name__)  # which every kernel needs
except ModuleNotFoundError:
    _root = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
    raise ImportError(
        f"Python found fpdb's source in {_root}, where its kernels are not compiled for this Python. "
        "To use an installed fpdb, start Python in another folder. "
        "To work on this source, run `pip install --editable .` there."
    ) from None
