"""The surface of least cost through a graph of columns.

It minimises ``sum_i cost[i, h_i] + weight * sum_ij |h_i - h_j|`` over neighbours i, j,
by sequential tree-reweighted message passing. The penalty is convex, so this tends to
the global minimum, which a minimum cut would also find.
"""

import numpy as np

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import kernel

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
    scratch = np.empty(cost.shape[1], np.float32)
    for direction in (1, -1) * _SWEEPS:
        _sweep(
            *graph, shares, np.float32(weight), direction, beliefs, messages, scratch
        )
    return beliefs.argmin(axis=1)


@kernel
def _sweep(
    starts: Ints,
    edges: Ints,
    heads: Ints,
    shares: Floats,
    weight: float,
    direction: int,
    beliefs: Floats,
    messages: Floats,
    new: Floats,
) -> None:
    """Send each column's messages to its later neighbours, and update their beliefs."""
    n, size = beliefs.shape
    for turn in range(n):
        i = turn if direction > 0 else n - 1 - turn
        for edge in edges[starts[i] : starts[i + 1]]:
            j, back = heads[edge], (edge + len(heads) // 2) % len(heads)
            if (j - i) * direction < 0:
                continue
            for k in range(size):
                new[k] = shares[i] * beliefs[i, k] - messages[back, k]
            least = new[0]
            for k in range(1, size):  # the lower envelope of cones, in two passes
                new[k] = min(new[k], new[k - 1] + weight)
                least = min(least, new[k])
            for k in range(size - 2, -1, -1):
                new[k] = min(new[k], new[k + 1] + weight)
            for k in range(size):
                beliefs[j, k] += new[k] - least - messages[edge, k]
                messages[edge, k] = new[k] - least
