"""The one way in which this package compiles a function."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

from .interrupts import guard_compiler

Result = TypeVar("Result")

_OPTIONS = dict(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)

guard_compiler()


def kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a function that allocates nothing and returns no array.

    It runs without the GIL and without reference counts, which threads that share
    an array would otherwise contend for.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere to write a cache: compile in every process
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a helper of kernels. It becomes part of each caller, and of its cache."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def awaits_compiling(function: Any) -> bool:
    """Tell whether a kernel is neither loaded nor in a cache that it could be in."""
    if getattr(function, "signatures", True) or not function.stats.cache_path:
        return False
    source = Path(function.py_func.__code__.co_filename)
    saved = Path(function.stats.cache_path).glob(f"{source.stem}.{function.__name__}-*")
    try:
        return all(path.stat().st_mtime < source.stat().st_mtime for path in saved)
    except OSError:  # another process is writing there, or the source is in an archive
        return False
