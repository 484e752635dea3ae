"""Random nested shells, as segmentations, against the exact EEG series.

Each head has 2 to 6 shells from one voxel thick, contrasts up to 1000, and its own
size, affine, names and form of input. It must be right to `LIMITS`, or be warned of or
refused, and `estimate_error` must be within a factor of two of its median error.
"""

import argparse
from collections import Counter

import numpy as np

from tests.shells import draw, trial


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=40)
    parser.add_argument("--seeds", type=int, nargs="+", help="these alone")
    parser.add_argument("--no-estimate", action="store_true")
    options, counts = parser.parse_args(), Counter()
    for seed in options.seeds or range(options.first, options.first + options.count):
        found = trial(shells := draw(seed), not options.no_estimate)
        counts[found.verdict] += 1
        counts["estimate too low"] += int(found.ratio < 0.5)
        counts["estimate too high"] += int(found.ratio > 2)
        voxel = np.linalg.norm(shells.axes, axis=0).max()
        widths = np.diff(shells.radii, prepend=0) / voxel
        layers = (
            f"{t.name}{'*' * t.sources} {width:.1f} {t.conductivity:g}"
            for t, width in zip(shells.tissues, widths, strict=True)
        )
        print(
            f"{seed} {found.verdict}: {found.median:.2f} / {found.worst:.2f} %, "
            f"estimate {found.estimate:.2f} | {voxel:.2g} mm, {shells.form}, "
            f"{shells.route} | {'; '.join(layers)}",
            *(f"| {text[:60]}" for text in found.said),
            flush=True,
        )
    print(dict(counts))


if __name__ == "__main__":
    main()
