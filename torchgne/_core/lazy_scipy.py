"""What the library uses of SciPy, as attributes that load on first use.

One thread loads at a time. SciPy's packages import each other, so two threads that begin with different ones deadlock.
"""

import importlib
import threading
from typing import Any

_NAMES = {
    "scipy.linalg": "cho_factor cho_solve",
    "scipy.linalg.lapack": "dgbtrf dgbtrs",
    "scipy.optimize": "linprog",
    "scipy.sparse": "coo_matrix csc_matrix csr_array csr_matrix diags triu vstack",
    "scipy.sparse.csgraph": "connected_components dijkstra reverse_cuthill_mckee",
    "scipy.sparse.linalg": "splu",
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names.split()}
_LOADING = threading.Lock()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with _LOADING:
        found = globals()[name] = getattr(importlib.import_module(_MODULES[name]), name)
    return found
