"""Vectors as tuples of three numbers or lanes, and matrices as three such columns."""

from typing import Any, TypeAlias

from .jit import inlined

Vector: TypeAlias = tuple[float, float, float]


@inlined
def row(array: Any, i: Any) -> Any:
    """Return ``array[i]``."""
    return array[i, 0], array[i, 1], array[i, 2]


@inlined
def dot(a: Any, b: Any) -> Any:
    """Return ``a . b``."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Any, b: Any) -> Any:
    """Return ``a x b``."""
    return (
        a[1] * b[2] - a[2] * b[1],
        a[2] * b[0] - a[0] * b[2],
        a[0] * b[1] - a[1] * b[0],
    )


@inlined
def scaled(s: Any, a: Any) -> Any:
    """Return ``s a``."""
    return s * a[0], s * a[1], s * a[2]


@inlined
def scaled_sum(a: Any, s: Any, b: Any) -> Any:
    """Return ``a + s b``."""
    return a[0] + s * b[0], a[1] + s * b[1], a[2] + s * b[2]


@inlined
def times(columns: Any, a: Any) -> Any:
    """Return ``matrix @ a``."""
    x, y, z = columns
    return (
        x[0] * a[0] + y[0] * a[1] + z[0] * a[2],
        x[1] * a[0] + y[1] * a[1] + z[1] * a[2],
        x[2] * a[0] + y[2] * a[1] + z[2] * a[2],
    )


@inlined
def dots(columns: Any, a: Any) -> Any:
    """Return ``matrix.T @ a``."""
    return dot(columns[0], a), dot(columns[1], a), dot(columns[2], a)


@inlined
def adjugate(a: Any, b: Any, c: Any) -> Any:
    """Return the transposed inverse of a matrix, times its determinant."""
    return cross(b, c), cross(c, a), cross(a, b)
