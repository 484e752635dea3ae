"""Incomplete Cholesky factorisation without fill, IC(0), as in Lew et al. (2009).

The matrix is approximated by ``(L + D) D^-1 (D + L^T)``, with its own pattern. If a
pivot fails, the factorisation starts again with a larger diagonal.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._runtime.arrays import Floats, Ints
from .._runtime.jit import kernel
from .sweeps import Split, back_substitute, forward, split


class IncompleteCholesky:
    """A preconditioner of one forward and one backward substitution."""

    max_iterations = 20_000

    def __init__(
        self, matrix: sparse.sparray, prolongations: Sequence[sparse.sparray] = ()
    ) -> None:
        a = split(matrix)
        self.matrix = a.matrix
        for shift in (0.0, *2.0 ** np.arange(-7, 8)):
            values = a.matrix.values.astype(np.float64)
            values[a.middles] *= 1 + shift
            if _factorise(a, values, np.full(len(a.middles), -1)):
                break
        else:
            raise RuntimeError('The IC(0) factorisation broke down. Use solver="amg".')
        factor = a.matrix._replace(values=values.astype(np.float32))
        self._factor = Split(factor, a.middles, 1 / factor.values[a.middles])

    def __call__(self, b: Floats, x: Floats) -> None:
        """Set ``x`` to an approximate solution for ``b``."""
        forward(self._factor, b, x)
        back_substitute(self._factor, x)


@kernel
def _factorise(a: Split, values: Floats, entry_of: Ints) -> bool:
    starts, columns = a.matrix.starts, a.matrix.columns
    for i in range(len(a.middles)):
        diagonal = values[a.middles[i]]
        for k in range(starts[i], starts[i + 1]):
            entry_of[columns[k]] = k
        for k in range(starts[i], a.middles[i]):
            j = np.int64(columns[k])
            ratio = values[k] / values[a.middles[j]]
            for m in range(a.middles[j] + np.uint64(1), starts[j + 1]):
                if entry_of[columns[m]] >= np.int64(starts[i]):
                    values[entry_of[columns[m]]] -= ratio * values[m]
        if not values[a.middles[i]] > 1e-3 * diagonal:
            return False
    return True
