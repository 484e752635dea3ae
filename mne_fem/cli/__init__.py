"""The ``mne-fem`` command.

Each subcommand is a module with a docstring, which is its help, and the functions
``configure(parser)`` and ``run(args)``. They import MNE only when they run.
"""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from .._runtime.spelling import naming_flags
from . import check, demo, forward, model, segment, study, subject, validate
from .messages import say

_COMMANDS = (demo, validate, subject, segment, model, forward, check, study)
_EXPECTED = (ValueError, TypeError, OSError, RuntimeError, MemoryError)


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = argparse.ArgumentParser(
        "mne-fem",
        description="Finite element EEG and MEG forward solutions for MNE-Python.",
        epilog="Start with 'mne-fem demo'. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"mne-fem {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for module in _COMMANDS:
        text = module.__doc__ or "\n"
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=text.splitlines()[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.configure(command)
        command.add_argument("--verbose", action="store_true", help="log every stage")
        command.add_argument("--debug", action="store_true", help="show tracebacks")
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return 0, or 1 if its input was bad or a check failed."""
    args = make_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # On Windows, output to a file has a code page that lacks most letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    level = "info" if args.verbose else "warning"
    try:
        import mne

        with mne.use_log_level(level), warnings.catch_warnings(), naming_flags():
            if not args.debug:
                warnings.showwarning = lambda text, *_, **__: say("warning", text)
            return int(args.run(args))
    except _EXPECTED as error:
        if args.debug:
            raise
        say("error", error)
        return 1
    except KeyboardInterrupt:
        say("error", "interrupted")
        return 130
