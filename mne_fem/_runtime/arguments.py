"""Checks of the arguments that users pass, which name the argument when they fail."""

from math import inf
from numbers import Integral, Real


def check_number(
    value: object, name: str, low: float = 0.0, high: float = inf, unit: str = ""
) -> float:
    """Return a finite number from ``low`` to ``high``, or refuse the argument."""
    if not (isinstance(value, Real) and low <= float(value) <= high) or value == inf:
        span = f"at least {low:g}" if high == inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be {f'{span} {unit}'.strip()}, got {value!r}.")
    return float(value)


def check_positive(value: object, name: str, unit: str = "") -> float:
    """Return a positive, finite number, or refuse the argument."""
    if not (isinstance(value, Real) and 0 < float(value) < inf):
        where = f" in {unit}" * bool(unit)
        raise ValueError(f"{name} must be a positive number{where}, got {value!r}.")
    return float(value)


def check_integer(value: object, name: str, low: int, high: int) -> None:
    """Refuse an argument that is not an integer from ``low`` to ``high``."""
    if not (isinstance(value, Integral) and low <= int(value) <= high):
        raise ValueError(
            f"{name} must be an integer from {low} to {high}, got {value!r}."
        )


def check_type(value: object, name: str, kind: type, remedy: str = "") -> None:
    """Refuse an argument that is not an instance of one of MNE's classes or ours."""
    if not isinstance(value, kind):
        wanted = f"{kind.__module__.partition('.')[0]}.{kind.__name__}"
        got = type(value).__name__
        raise TypeError(f"{name} must be an {wanted}, got {got}. {remedy}".strip())
