"""Printing tables for the documentation, and choosing among them."""

import argparse

import mne

from mne_fem._runtime.tables import text_table


def print_table(title, rows, n_left=1):
    """Print a reStructuredText table. The first row is the header."""
    rows = [[str(cell) for cell in row] for row in rows]
    header, rule, *body = text_table(rows, n_left).splitlines()
    rule = rule.replace("-", "=")
    print(title, "", rule, header, rule, *body, rule, "", sep="\n", flush=True)


def percent(*ratios):
    """Format ratios as percentages with two significant digits, or as whole ones."""
    return " / ".join(
        f"{100 * x:.0f}"
        if abs(x) >= 0.0995
        else f"{100 * x:#.2g}"
        if abs(x) >= 1e-4
        else f"{100 * x:.3f}"
        for x in ratios
    )


def run_parts(description, parts, on_request=()):
    """Run the functions named by ``--flags``, or else all of ``parts``."""
    parser = argparse.ArgumentParser(description=description)
    for part in (*parts, *on_request):
        flag = "--" + part.__name__.replace("_", "-")
        parser.add_argument(
            flag, dest="parts", action="append_const", const=part, help=part.__doc__
        )
    mne.set_log_level("ERROR")
    for part in parser.parse_args().parts or parts:
        part()
