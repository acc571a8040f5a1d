"""Builds and tests for other systems, run on Linux. Each has a target in the Makefile."""
