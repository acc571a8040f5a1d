"""Compiled kernels. Their sources are in cython_ext/."""
