"""Discontinuous Galerkin in the voxel spheres of Piastra et al. (2018).

RDM is halved and MAG is the change in norm, both in percent, as in that paper. Dipoles
that the voxels put outside the brain are left out, as there.
"""

import numpy as np

import mne_fem
from mne_fem.builders.hexahedral import count_leaks
from mne_fem.validation import mag, rdm
from tests.voxel_spheres import LEAKY_RADII, PIASTRA, RADII, voxel_sphere

from .spheres import Experiment, random_dipoles, unknowns, with_source_model
from .tables import percent, print_table, run_parts

ECCENTRICITIES = (0.5025, 0.8718, 0.9334, 0.9642, 0.9796, 0.9873)
METHODS = {
    "CG": "cg",
    "DG": "dg",
}
LEAK_CASES = [
    ("CG", "cg", LEAKY_RADII, {}),
    ("DG", "dg", LEAKY_RADII, {}),
    ("CG, sealed", "cg", LEAKY_RADII, {"seal_leaks": True}),
    (
        "CG, sealed, shifted",
        "cg",
        LEAKY_RADII,
        {"seal_leaks": True, "node_shift": "fit"},
    ),
    ("CG, 6 mm skull", "cg", RADII, {}),
    ("DG, 6 mm skull", "dg", RADII, {}),
]


def _errors(experiment, transfer):
    """Return RDM and MAG of EEG, B and its secondary part; NaN outside the brain."""
    ours, exact = experiment.fields(transfer), dict(experiment.exact)
    for fields in (ours, exact):
        fields["secondary"] = fields["meg"] - experiment.primary
    keep = np.where(experiment.in_brain(transfer), 1, np.nan)[..., None]
    return {
        kind: (keep * rdm(ours[kind], x) / 2, keep * (mag(ours[kind], x) - 1))
        for kind, x in exact.items()
        if len(x)
    }


def _converge(cases, count=100):
    """Tabulate multipoles at all depths, and the paper's source model at 0.9796."""
    spread = Experiment(*random_dipoles(ECCENTRICITIES), PIASTRA, n_points=21)
    near = Experiment(*random_dipoles([0.9796], count), PIASTRA, n_points=21)
    by_depth = [["voxel", "method", *ECCENTRICITIES]]
    close = [["voxel", "method", "mean RDM", "median RDM", "mean MAG", "median MAG"]]
    sizes = [["voxel", "method", "unknowns", "iterations"]]
    for voxel, method in cases:
        case = [f"{voxel} mm", method]
        full, iterations = near.solve(
            voxel_sphere(voxel),
            method=METHODS[method],
            source_model="subtraction",
        )
        sizes.append([*case, unknowns(full), iterations])
        errors = _errors(spread, with_source_model(full, "auto"))["secondary"]
        means = np.nanmean(errors, axis=(2, 3)).T
        by_depth.append([*case, *(percent(*pair) for pair in means)])
        errors = _errors(near, full)
        figures = [
            percent(statistic(secondary), statistic(whole))
            for secondary, whole in zip(errors["secondary"], errors["meg"], strict=True)
            for statistic in (np.nanmean, np.nanmedian)
        ]
        close.append([*case, *figures])
        del full
    print_table("Multipoles: mean RDM / MAG of the secondary field", by_depth, n_left=2)
    print_table("Subtraction at 0.9796: secondary / whole field", close, n_left=2)
    print_table("The solver, for MEG", sizes, n_left=2)


def coarse():
    """MEG at 4 mm: CG and DG."""
    _converge([(4, method) for method in METHODS])


def fluxes():
    """What the conservative flux gains at 4 mm, as the penalty falls."""
    near = Experiment(*random_dipoles([0.9796]), PIASTRA, n_points=21)
    rows, model = [["penalty", "conservative", "not", "gain"]], voxel_sphere(4)
    for penalty in (2.0, 1.5, 1.25, 1.1):
        means = []
        for conservative in (True, False):
            method = mne_fem.DiscontinuousGalerkin(penalty, conservative)
            transfer, _ = near.solve(model, method=method, source_model="subtraction")
            means.append(np.nanmean(_errors(near, transfer)["secondary"][0]))
        rows.append([penalty, *map(percent, (*means, means[1] - means[0]))])
    print_table("Mean RDM of the secondary field, by subtraction at 0.9796", rows)


def medium():
    """MEG at 2 mm: CG and DG."""
    _converge([(2, "CG"), (2, "DG")])


def fine():
    """MEG at 1 mm with CG."""
    _converge([(1, "CG")], count=40)


def _leak_row(name, method, radii, options):
    dipoles = random_dipoles(ECCENTRICITIES[:5])
    experiment = Experiment(*dipoles, PIASTRA, 32, 10, tuple(1e-3 * np.array(radii)))
    model = voxel_sphere(2, radii, **options)
    transfer, iterations = experiment.solve(model, method=method)
    errors = _errors(experiment, transfer)
    figures = [
        percent(np.nanmedian(values), np.nanmedian(values[-1]))
        for kind in ("eeg", "secondary")
        for values in errors[kind]
    ]
    return [name, f"{count_leaks(model._head):,}", *figures, iterations]


def leaks():
    """The sphere whose skull is one voxel thick."""
    measures = ["EEG RDM", "EEG MAG", "MEG RDM", "MEG MAG"]
    rows = [["method", "leaks", *measures, "iterations"]]
    rows += [_leak_row(*case) for case in LEAK_CASES]
    print_table("Medians: of all dipoles / of those at 0.9796", rows)


if __name__ == "__main__":
    run_parts(__doc__, [coarse, fluxes, medium, leaks], on_request=[fine])
