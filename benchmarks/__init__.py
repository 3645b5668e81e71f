"""Benchmarks of conewalk. See docs/benchmarks.md."""

import os

# Set before NumPy loads: threads would blur the times, and there is one process for each core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
