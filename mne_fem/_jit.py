"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # nowhere to write a cache: compile in every process
        return numba.njit(**_OPTIONS, **options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing and returns no array.

    It runs without the GIL and without reference counts, which threads that share
    an array would otherwise contend for.
    """
    return _compile(function, _nrt=False)


def allocating_kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that creates arrays. It runs without the GIL."""
    return _compile(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper of kernels. It becomes part of each caller, and of its cache."""
    return numba.njit(
        _nrt=False, forceinline=True, no_cpython_wrapper=True, **_OPTIONS
    )(function)
