"""How loops are compiled.

Kernels are serial and release the GIL; `hydiprep.numerics.blocks` spreads them over threads. That
compiles several times faster than Numba's own parallel loops, and needs no threading library.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.registry import cpu_target

from hydiprep.numerics.kernel_cache import KernelCache

# All of fast-math but the assumption that no value is NaN or infinite.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, and that is cached as part of them."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(**options)(function)


def template(function: Callable[..., Any]) -> Callable[..., Any]:
    """Paste a function into its callers, so that it can take a helper as an argument."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def load_compiler() -> None:
    """Do now what Numba otherwise does at the first kernel, in each forked process again."""
    cpu_target.target_context.refresh()
