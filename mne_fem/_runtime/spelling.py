"""Naming an argument in a message as its reader would type it: in Python, or a flag."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_in_shell = ContextVar("in_shell", default=False)
# The flags that are not named after their arguments.
_FLAGS = {
    ("eeg", False): "--megonly",
    ("meg", False): "--eegonly",
    ("info", ...): "--meas",
}


@contextmanager
def naming_flags() -> Iterator[None]:
    """Make messages name the command line's flags, within a block."""
    token = _in_shell.set(True)
    try:
        yield
    finally:
        _in_shell.reset(token)


def either(python: str, shell: str) -> str:
    """Return the wording for a caller in Python, or that for the command line."""
    return shell if _in_shell.get() else python


def argument(name: str, value: object = ...) -> str:
    """Spell an argument that has a flag: ``cortex=False``, or ``--no-cortex``."""
    flag = name.replace("_", "-")
    if isinstance(value, str):
        return either(f'{name}="{value}"', f"--{flag} {value}")
    shell = _FLAGS.get((name, value), f"--{'no-' * (value is False)}{flag}")
    return either(f"{name}={'' if value is ... else value}", shell)
