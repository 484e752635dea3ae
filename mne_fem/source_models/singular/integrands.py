"""The integrands, at NARROW points at a time, for the three unit dipoles.

The coils read the analytic current ``-sigma grad(w)`` through its moments against
the basis functions. In an isotropic cell, Green's formula turns those into
``-sigma oint w phi n``, the boundary approach of Lange (2021). So it does in the
dipole's own cell, where an anisotropic sigma_0 leaves ``int w sigma_0 grad(phi)``.

With a conserved flux, what that exceeds w's own outflow by on a face is carried there
from the cell's centre, so that the total current has no sources but the dipole.
Where w's current has sources inside a cell, its net moment there is taken away
instead, and the whole conserved flux is carried.
"""

from typing import NamedTuple

from ..._runtime.arrays import Floats
from ..._runtime.jit import inlined
from ..._runtime.lanes import like, narrow, sqrt, store
from ..._runtime.vectors import (
    Matrix,
    Scalar,
    Vector,
    adjugate,
    cross,
    dot,
    dots,
    row,
    scaled,
    scaled_sum,
    times,
)

# The entries of Work.nodal.
OFFSETS, CUTOFFS, NORMALS, POTENTIALS = range(4)
# The entries of Work.tensors: S, the cell's sigma, and what multiplies the gradient
# in the load, the normal in the current, and the gradient in a face's extra outflow.
INVERSE, SIGMA, LOAD, CURRENT, OUTFLOW, SOURCE = range(6)


class Workspace(NamedTuple):
    """One cell's data and integrals."""

    nodal: Floats  # (4, n, 3)
    tensors: Floats  # (6, 3, 3), all symmetric
    basis: Floats  # (n, 4, NARROW), values and reference derivatives
    sums: Floats  # (n, 12, NARROW), per node three loads and nine current moments
    stack: Floats  # pieces still to be integrated


class Term(NamedTuple):
    """The coefficients of one cell's or one face's integrand."""

    factor: float  # 1 / (4 pi sqrt(det sigma_0))
    projected: bool  # whether the load takes u_inf's interpolant
    tapered: bool  # whether the cutoff varies
    currents: bool
    own: bool  # whether this is the dipole's cell
    excess: float
    # Where w jumps: by what fraction of u_inf, times the penalty and the flux weight.
    penalty: float
    weighting: float
    outflow: bool  # whether the coils read its conserved flux


@inlined
def tensor(work: Workspace, which: int) -> Matrix:
    """Return one of the tensors, by columns."""
    matrix = work.tensors[which]
    return row(matrix, 0), row(matrix, 1), row(matrix, 2)


@inlined
def _analytic(work: Workspace, factor: float, x: Vector) -> tuple[Vector, Matrix]:
    """Return the three potentials, and their gradients."""
    inverse = tensor(work, INVERSE)
    y = times(inverse, x)
    reciprocal = 1 / dot(x, y)
    size = factor * reciprocal * sqrt(reciprocal)
    u, pull = scaled(size, y), scaled(-3 * reciprocal, y)
    return u, (
        scaled_sum(scaled(u[0], pull), size, inverse[0]),
        scaled_sum(scaled(u[1], pull), size, inverse[1]),
        scaled_sum(scaled(u[2], pull), size, inverse[2]),
    )


@inlined
def _slope(work: Workspace, i: int) -> Vector:
    basis = work.basis
    return narrow(basis, (i, 1)), narrow(basis, (i, 2)), narrow(basis, (i, 3))


@inlined
def _interpolate(work: Workspace, which: int, k: int) -> tuple[Scalar, Vector]:
    """Return a nodal quantity's value and reference derivatives."""
    value = like(narrow(work.basis, (0, 0)), 0)
    slope = (value, value, value)
    for i in range(len(work.basis)):
        value += work.nodal[which, i, k] * narrow(work.basis, (i, 0))
        slope = scaled_sum(slope, work.nodal[which, i, k], _slope(work, i))
    return value, slope


@inlined
def _add(work: Workspace, i: int, k: int, lanes: Scalar) -> None:
    store(work.sums, (i, k), narrow(work.sums, (i, k)) + lanes)


@inlined
def _add_current(work: Workspace, i: int, d: int, current: Vector) -> None:
    for k in range(3):
        _add(work, i, 3 + 3 * k + d, current[k])


@inlined
def add_cell_terms(
    work: Workspace, term: Term, x: Vector, jacobian: Matrix, weight: Scalar
) -> None:
    """Add the volume integrands."""
    duals = adjugate(*jacobian)
    volume = dot(jacobian[0], duals[0])
    potentials, gradients = _analytic(work, term.factor, x)
    cutoff, taper, normal = like(weight, 1), scaled(0, x), x
    if term.tapered:
        cutoff, slope = _interpolate(work, CUTOFFS, 0)
        taper = scaled(1 / volume, times(duals, slope))
    if term.excess:
        normal = (
            _interpolate(work, NORMALS, 0)[0],
            _interpolate(work, NORMALS, 1)[0],
            _interpolate(work, NORMALS, 2)[0],
        )
        normal = scaled(1 / sqrt(dot(normal, normal) + 1e-24), normal)
    for d in range(3):
        field = scaled_sum(scaled(cutoff, gradients[d]), potentials[d], taper)
        if term.currents:
            flux = times(tensor(work, LOAD if term.own else SIGMA), field)
            flux = scaled_sum(flux, term.excess * dot(normal, field), normal)
            for i in range(len(work.basis)):
                current = scaled(-1 * volume * narrow(work.basis, (i, 0)), flux)
                if term.own:
                    spread = times(tensor(work, SOURCE), times(duals, _slope(work, i)))
                    current = scaled_sum(current, potentials[d], spread)
                _add_current(work, i, d, scaled(weight, current))
        for i in range(len(work.basis) * term.outflow):
            weighting = weight * volume / len(work.basis)
            _add_current(
                work, i, d, scaled(weighting, times(tensor(work, SIGMA), field))
            )
        if term.projected:
            field = scaled(
                1 / volume, times(duals, _interpolate(work, POTENTIALS, d)[1])
            )
        flux = times(tensor(work, LOAD), field)
        if term.excess:
            flux = scaled_sum(flux, term.excess * dot(normal, field), normal)
        pulled = scaled(-1 * weight, dots(duals, flux))
        for i in range(len(work.basis)):
            _add(work, i, d, dot(pulled, _slope(work, i)))


@inlined
def add_face_terms(
    work: Workspace,
    term: Term,
    x: Vector,
    jacobian: Matrix,
    first: Vector,
    second: Vector,
    weight: Scalar,
) -> None:
    """Add the integrands on a face with the tangents ``first`` and ``second``."""
    n, area = len(work.basis), scaled(weight, cross(first, second))
    duals = adjugate(*jacobian)
    scale = 1 / dot(jacobian[0], duals[0])
    potentials, gradients = _analytic(work, term.factor, x)
    conormal = times(tensor(work, LOAD), area)
    penalty = term.penalty * sqrt(dot(area, area))
    outflow = times(tensor(work, OUTFLOW), area)
    current = times(tensor(work, CURRENT), area)
    lever = x
    for i in range(n * term.outflow):
        lever = scaled_sum(lever, -1 / n, row(work.nodal[OFFSETS], i))
    cutoff = _interpolate(work, CUTOFFS, 0)[0] if term.tapered else like(scale, 1)
    for d in range(3):
        u, field = potentials[d], gradients[d]
        if term.outflow:
            extra = (dot(outflow, field) + penalty * u) / n
            for i in range(n):
                _add_current(work, i, d, scaled(extra, lever))
        load = -1 * (dot(conormal, field) + penalty * u)
        for i in range(n):
            _add(work, i, d, load * narrow(work.basis, (i, 0)))
        if term.weighting:
            pulled = dots(duals, times(tensor(work, SIGMA), area))
            jump = term.weighting * scale * cutoff * u
            for i in range(n):
                _add(work, i, d, jump * dot(pulled, _slope(work, i)))
        if term.currents:
            for i in range(n):
                moment = -1 * cutoff * u * narrow(work.basis, (i, 0))
                _add_current(work, i, d, scaled(moment, current))
