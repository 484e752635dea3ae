"""The surface of least cost through a graph of columns.

It minimises ``sum_i cost[i, h_i] + weight * sum_ij |h_i - h_j|`` over neighbours i, j,
by sequential tree-reweighted message passing. The penalty is convex, so this tends to
the global minimum, which a minimum cut would also find.
"""

import numpy as np

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import kernel
from .._runtime.vectors import lesser

_SWEEPS = 12  # there and back


def optimal_surface(cost: Floats, pairs: Ints, weight: float) -> Ints:
    """Return each column's sample, given their costs, (n, n_samples)."""
    n, m = len(cost), len(pairs)
    tails, heads = np.vstack([pairs, pairs[:, ::-1]]).T
    edges = np.argsort(tails, kind="stable")
    starts = np.searchsorted(tails[edges], np.arange(n + 1))
    chains = np.maximum(*(np.bincount(e, minlength=n) for e in np.sort(pairs).T))
    shares = (1 / np.maximum(chains, 1)).astype(np.float32)
    beliefs = np.array(cost, np.float32, order="C")
    messages = np.zeros((2 * m, cost.shape[1]), np.float32)
    graph = starts, edges, np.ascontiguousarray(heads)
    scratch = np.empty((4, cost.shape[1]), np.float32)
    scratch[0] = weight * np.arange(cost.shape[1])
    for direction in (1, -1) * _SWEEPS:
        _sweep(*graph, shares, direction, beliefs, messages, scratch)
    return beliefs.argmin(axis=1)


@kernel
def _sweep(
    starts: Ints,
    edges: Ints,
    heads: Ints,
    shares: Floats,
    direction: int,
    beliefs: Floats,
    messages: Floats,
    scratch: Floats,
) -> None:
    """Send each column's messages to its later neighbours, and update their beliefs.

    ``scratch`` has the penalty of each sample against the first, and three spare rows.
    """
    ramp, new, under, over = scratch[0], scratch[1], scratch[2], scratch[3]
    n, size = beliefs.shape
    for turn in range(n):
        i = turn if direction > 0 else n - 1 - turn
        for edge in edges[starts[i] : starts[i + 1]]:
            j, back = heads[edge], (edge + len(heads) // 2) % len(heads)
            if (j - i) * direction < 0:
                continue
            own, other, sent, got = (
                beliefs[i],
                beliefs[j],
                messages[edge],
                messages[back],
            )
            share, last = shares[i], np.uint64(size - 1)
            for k in range(np.uint64(size)):
                new[k] = share * own[k] - got[k]
            least = low = high = np.float32(np.inf)
            for k in range(np.uint64(size)):  # the lower envelope of cones, by sides
                low = lesser(low, new[k] - ramp[k])
                high = lesser(high, new[last - k] + ramp[last - k])
                under[k], over[last - k], least = low, high, lesser(least, new[k])
            for k in range(np.uint64(size)):
                new[k] = lesser(under[k] + ramp[k], over[k] - ramp[k]) - least
            for k in range(np.uint64(size)):
                other[k] += new[k] - sent[k]
                sent[k] = new[k]
