"""Numba's cache on disk, made to follow the code and to survive a full disk.

Numba checks only the file that defines a kernel. But helpers and constants from other files are
compiled into the kernel too, so a change to one of them must also compile it again.
"""

import hashlib
import pickle
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):
    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(signature, codegen), dependency_digest(self._py_func)

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return super().load_overload(signature, target_context)
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, data)


def dependency_digest(kernel: FunctionType) -> str:
    """Return a hash of the code and the constants of a kernel, and of all that it calls."""
    digest = hashlib.sha256()
    functions = [kernel]
    for function in functions:  # The list grows as helpers are found.
        for value in _ingredients(function):
            # A compiled function and an intrinsic each keep their Python function.
            helper = getattr(value, "py_func", None) or getattr(value, "_defn", None)
            if isinstance(helper, FunctionType):
                if helper not in functions:
                    functions.append(helper)
            elif isinstance(value, np.ndarray):
                digest.update(value.tobytes())
            elif isinstance(value, int | float | str | bytes | tuple | np.generic):
                digest.update(repr(value).encode())
    return digest.hexdigest()


def _ingredients(function: FunctionType) -> Iterator[Any]:
    """Yield a function's bytecode and constants, and the value of each global that it names."""
    codes = [function.__code__]
    for code in codes:
        codes += [value for value in code.co_consts if isinstance(value, CodeType)]
        yield from (code.co_code, code.co_names, *code.co_consts)
        for name in code.co_names:
            value = function.__globals__.get(name)
            yield value
            if isinstance(value, ModuleType):
                yield from (vars(value).get(attribute) for attribute in code.co_names)
    yield function.__defaults__
    yield from (cell.cell_contents for cell in function.__closure__ or ())
