"""All the eigenvalues of a symmetric matrix, and then only the leading vectors; for kernels.

That takes about half the time of all the vectors. SciPy's LAPACK is called directly, in single
precision, because its Python wrappers hold the GIL.
"""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from hydiprep.numerics.kernels import helper

_LEFT_OR_LOWER, _NO = ord("L"), ord("N")
_WORK_ROWS = 32


def _lapack(name: str, n_arguments: int) -> Any:
    """Link a routine by name: a kernel that held its address could not be cached."""
    add_symbol(f"hydiprep_{name}", get_cython_function_address("scipy.linalg.cython_lapack", name))
    return types.ExternalFunction(f"hydiprep_{name}", types.void(*[types.voidptr] * n_arguments))


_ssytrd, _ssterf = _lapack("ssytrd", 10), _lapack("ssterf", 4)
_sstein, _sormtr = _lapack("sstein", 13), _lapack("sormtr", 13)


@helper
def decompose(matrix: np.ndarray) -> tuple[np.ndarray, tuple]:
    """Return the rising eigenvalues, and the tridiagonal form that `leading_vectors` needs."""
    size, reflectors = len(matrix), matrix.copy()
    main, off = np.zeros(size, np.float32), np.zeros(size, np.float32)
    factors, work = np.zeros(size, np.float32), np.empty(_WORK_ROWS * size, np.float32)
    n, n_work, status = _integer(size), _integer(len(work)), _integer(0)
    lower = _letter(_LEFT_OR_LOWER)
    _ssytrd(
        lower.ctypes, n.ctypes, reflectors.ctypes, n.ctypes, main.ctypes, off.ctypes,
        factors.ctypes, work.ctypes, n_work.ctypes, status.ctypes,
    )  # fmt: skip
    values, spent = main.copy(), off.copy()
    _ssterf(n.ctypes, values.ctypes, spent.ctypes, status.ctypes)
    if status[0]:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, (matrix, reflectors, main, off, factors, work)


@helper
def leading_vectors(values: np.ndarray, form: tuple, count: int) -> np.ndarray:
    """Return, as rows, the eigenvectors of the last ``count`` values."""
    matrix, reflectors, main, off, factors, work = form
    size = len(matrix)
    wanted, vectors = values[size - count :], np.empty((count, size), np.float32)
    n, m, n_work, status = _integer(size), _integer(count), _integer(len(work)), _integer(0)
    blocks, pivots, failed = np.ones(size, np.intc), np.ones(size, np.intc), np.ones(size, np.intc)
    _sstein(
        n.ctypes, main.ctypes, off.ctypes, m.ctypes, wanted.ctypes, blocks.ctypes, n.ctypes,
        vectors.ctypes, n.ctypes, work.ctypes, pivots.ctypes, failed.ctypes, status.ctypes,
    )  # fmt: skip
    if status[0]:  # inverse iteration need not converge
        return np.linalg.eigh(matrix)[1].T[size - count :].copy()
    side, no = _letter(_LEFT_OR_LOWER), _letter(_NO)
    _sormtr(
        side.ctypes, side.ctypes, no.ctypes, n.ctypes, m.ctypes, reflectors.ctypes, n.ctypes,
        factors.ctypes, vectors.ctypes, n.ctypes, work.ctypes, n_work.ctypes, status.ctypes,
    )  # fmt: skip
    return vectors


@helper
def _integer(value: int) -> np.ndarray:
    return np.full(1, value, np.intc)


@helper
def _letter(code: int) -> np.ndarray:
    return np.full(1, code, np.uint8)
