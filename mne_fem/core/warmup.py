"""Toy calls of the kernels of the solves and the lead field, which compile them."""

import numpy as np

from .._runtime.lanes import WIDE
from ..geometry.mesh import Mesh
from ..sensors.coils import Coils
from ..solvers import blocks, fused, sweeps
from ..source_models import moments, neighbourhood
from ..spaces.surface import LocatedPoints
from . import lead_field


def warm_up() -> None:
    """Call the solver's and the lead field's kernels with a default job's types."""
    x, sums = blocks.new_block(1), np.zeros((1, WIDE))
    ones = np.ones(1, np.float32)
    empty = blocks.Matrix(np.zeros(2, np.uint64), np.zeros(0, np.uint32), ones[:0])
    a = sweeps.Split(empty, empty, ones, ones)
    fused.sweep_down(empty, ones, ones, empty, sums, x, x, x, x, x, sums)
    fused.sweep_first(empty, ones, ones, empty, x, x, x, sums)
    fused.sweep_up(empty, ones, ones, empty, sums, x, x, x, x, sums)
    fused.sweep_last(empty, ones, ones, empty, x, x)
    for solution in x, x.astype(np.float64):  # the latter in iterative refinement
        sweeps.true_residual(a, solution, x, x)
    blocks.add_product(empty, x, x)
    blocks.dot(x, x, sums)
    blocks.neutralise(x, np.zeros(1, np.int32), np.ones(1))

    exponents = moments.exponents_up_to(1)
    polynomials = moments.Polynomials(exponents, np.eye(4))
    moments.fit_moments(np.ones((1, 1, 1, 3)), np.ones((1, 1)), polynomials, np.ones(4))
    points, first = np.zeros((1, 3)), np.zeros(1, np.int32)
    mesh = Mesh(np.eye(4, 3), np.arange(4)[None], first)
    dipoles = LocatedPoints(points, np.zeros(1, np.int64), points)
    neighbourhood.nearby_sites(mesh, first, first[None], points, dipoles, 1)
    Coils(np.ones(1, int), points + 1, points).vector_potential(slice(0, 1), points)
    read = np.zeros(0, np.uint32)
    lead_field._multiply(empty.starts, read, points, x[None], np.zeros((0, 3, 1, 1)))
