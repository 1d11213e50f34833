"""Set-up shared by tests/ and by the notebooks under nbval."""

import os
from pathlib import Path

os.environ.setdefault("STRTR_CACHE_DIR", str(Path(__file__).parent / ".cache" / "kernels"))
# Two test processes run side by side; threaded BLAS would only make them wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_modifyitems(items):
    """nbdev_clean drops execution counts, and nbval refuses an "unrun" cell that has outputs."""
    for item in items:
        cell = getattr(item, "cell", None)
        if cell is not None and cell.get("execution_count") is None:
            cell["outputs"] = []
