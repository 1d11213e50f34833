"""Set-up shared by tests/ and by the notebooks under nbval."""

import os
import tempfile
import uuid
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


def pytest_configure(config):
    """Start the notebooks' kernels on Unix sockets, and let them report why they fail to start.

    Over TCP, Jupyter picks free ports and releases them before the kernel binds them. The other test process can take
    one in between, and the kernel then dies.
    """
    if not config.pluginmanager.hasplugin("nbval") or os.name != "posix":
        return
    from nbval import kernel

    class Manager(kernel.KernelManager):
        def start_kernel(self, **options):
            self.transport = "ipc"
            self.ip = os.path.join(tempfile.gettempdir(), f"kernel-{uuid.uuid4().hex[:12]}")
            super().start_kernel(**options | {"stderr": None})

    kernel.KernelManager = Manager
