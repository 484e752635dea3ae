"""Count the right, refused and wrong Forwards of people written down in many ways.

python -m tests.benchmarks.coregistration [COUNT [FIRST_SEED]]
"""

import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import mne
import numpy as np

from tests.coregistration.people import verdict


def main(count=300, first=0):
    mne.set_log_level("error")
    counts, errors = Counter(), defaultdict(list)
    with tempfile.TemporaryDirectory() as subjects:
        for seed in range(first, first + count):
            with tempfile.TemporaryDirectory() as folder:
                kind, way, detail = verdict(seed, subjects, Path(folder))
            counts[kind] += 1
            if kind in ("right", "wrong"):
                whole = way.fiducials or way.standard
                errors["fiducials or a standard cap" if whole else "neither"] += [
                    detail
                ]
            if kind not in ("right", "refused"):
                print(seed, kind, detail, *vars(way).values(), flush=True)
    print(", ".join(f"{n} {kind}" for kind, n in counts.most_common()))
    for name, values in errors.items():
        median, most = np.percentile(values, [50, 100])
        print(f"With {name}: {median:.2g} % in the median, {most:.2g} % at most")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
