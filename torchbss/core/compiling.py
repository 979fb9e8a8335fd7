"""One way to compile kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function that Python calls: cached on disk, free of the GIL, and with IEEE division.

    numba checks its cache against the function's own file only. After editing a `routine` that lives in
    another file, delete the `__pycache__` folders.
    """
    return njit(cache=True, nogil=True, error_model="numpy")(function)


def routine(function: F) -> F:
    """Compile a function that only kernels call. Leaving out the wrappers shortens compilation."""
    return njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)
