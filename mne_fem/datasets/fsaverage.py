"""Three shells with sensors and sources, from what MNE ships of fsaverage."""

from __future__ import annotations

from functools import cache
from importlib.resources import files

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._runtime.arrays import Floats, Ints, unit_vectors
from .._runtime.inputs import MneSurface
from ..builders.from_surfaces import make_surface_model
from ..checks.rays import cast
from ..head.model import HeadModel
from ..meshing.tetrahedra.spheres import hull_triangles
from ..validation.layouts import spiral

_CENTER = np.array([0.0, 0.01, 0.04])  # m, head frame: both surfaces are in sight
_HELMET = np.array([0.0, 0.0, 0.052])  # m, head frame: the device's origin
_SHEET = 0.012  # m under the inner skull
_SKULL = 0.006  # m, where there is room


def load_fsaverage(
    *, n_vertices: int = 1500, sources: str = "sheet", spacing: float = 5.0
) -> tuple[mne.Info, mne.Transform, mne.SourceSpaces, list[MneSurface]]:
    """Return an example head with sensors and sources. Nothing is downloaded.

    The scalp and inner skull are those of FreeSurfer's fsaverage
    that come with MNE, resampled. The outer skull is made up: it lies 6 mm outside the
    inner one, or halfway to the scalp if that is less. Use it to learn and to test. For
    real data, use `make_template_model`.

    Parameters
    ----------
    n_vertices : int
        The number of vertices of each surface.
    sources : "sheet" | "grid"
        A smooth sheet 12 mm under the inner skull, which stands in for the cortex, or
        a grid that fills the brain to within 5 mm of the skull.
    spacing : float
        The distance between sources, in mm.

    Returns
    -------
    info : instance of mne.Info
        A 306-channel Vectorview helmet, and 64 EEG electrodes on the scalp.
    trans : instance of mne.Transform
        From the head frame to the mri frame.
    src : instance of mne.SourceSpaces
        The sources, as a discrete source space.
    bem : list of dict
        Scalp, outer skull and inner skull, as from `mne.make_bem_model`, with
        conductivities of 0.3, 0.006 and 0.3 S/m.

    Examples
    --------
    >>> info, trans, src, bem = mne_fem.datasets.load_fsaverage()
    >>> info["nchan"], [surface["sigma"] for surface in bem]
    (370, [0.3, 0.006, 0.3])
    """
    if not (n_vertices >= 100 and spacing > 0):
        raise ValueError(
            "n_vertices must be at least 100 and spacing positive, got "
            f"{n_vertices!r} and {spacing!r}."
        )
    if sources not in ("sheet", "grid"):
        raise ValueError(f'sources must be "sheet" or "grid", got {sources!r}.')
    with mne.use_log_level("error"):
        folder = files("mne") / "data" / "fsaverage"
        trans = mne.read_trans(str(folder / "fsaverage-trans.fif"))
        center, rays = apply_trans(trans, _CENTER), spiral(n_vertices)
        outer, inner = (
            last_crossings(mne.read_bem_surfaces(str(folder / name))[0], center, rays)
            for name in ("fsaverage-head.fif", "fsaverage-inner_skull-bem.fif")
        )
        middle = inner + np.minimum(_SKULL, (outer - inner) / 2)
        triangles = hull_triangles(rays)
        bem = [
            _layer(center + radii[:, None] * rays, triangles, kind, conductivity)
            for radii, kind, conductivity in (
                (outer, FIFF.FIFFV_BEM_SURF_ID_HEAD, 0.3),
                (middle, FIFF.FIFFV_BEM_SURF_ID_SKULL, 0.006),
                (inner, FIFF.FIFFV_BEM_SURF_ID_BRAIN, 0.3),
            )
        ]
        if sources == "grid":
            boundary = {"rr": 1e3 * bem[2]["rr"], "tris": triangles.copy()}
            src = mne.setup_volume_source_space(pos=spacing, surface=boundary)
        else:
            area = 4 * np.pi * np.mean((inner - _SHEET) ** 2)
            rays = spiral(int(np.ceil(area / (spacing / 1e3) ** 2)))
            rr = (
                center + (last_crossings(bem[2], center, rays)[:, None] - _SHEET) * rays
            )
            src = mne.setup_volume_source_space(pos={"rr": rr, "nn": rays})
        return _sensors(bem[0], trans), trans, src, bem


def load_example(
    resolution: float = 20.0,
) -> tuple[mne.Info, mne.Transform, mne.SourceSpaces, HeadModel]:
    """Return the small job that the examples in this manual start from.

    It is `load_fsaverage` with few sources and a coarse mesh, so it solves at once.

    Parameters
    ----------
    resolution : float
        The length of the mesh's edges, in mm.

    Returns
    -------
    info : instance of mne.Info
        306 MEG and 64 EEG channels.
    trans : instance of mne.Transform
        From the head frame to the mri frame.
    src : instance of mne.SourceSpaces
        Sources 40 mm apart.
    model : HeadModel
        Brain, skull and scalp, of 0.3, 0.006 and 0.3 S/m.

    Examples
    --------
    >>> info, trans, src, model = mne_fem.datasets.load_example()
    >>> mne_fem.make_forward_solution(info, trans, src, model, meg=False)["nchan"]
    64
    """
    info, trans, src, model = _example(resolution)
    return info.copy(), trans.copy(), src.copy(), model


@cache
def _example(
    resolution: float,
) -> tuple[mne.Info, mne.Transform, mne.SourceSpaces, HeadModel]:
    info, trans, src, bem = load_fsaverage(n_vertices=200, spacing=40)
    model = make_surface_model(bem[::-1], [0.3, 0.006, 0.3], resolution=resolution)
    return info, trans, src, model


def last_crossings(surface: MneSurface, center: Floats, rays: Floats) -> Floats:
    """Return how far each unit vector goes from the centre to leave the surface."""
    hits, reach = (
        cast(surface["rr"], surface["tris"], center, rays),
        np.zeros(len(rays)),
    )
    np.maximum.at(reach, hits.rays, hits.distances)
    return reach


def _layer(rr: Floats, triangles: Ints, kind: int, sigma: float) -> MneSurface:
    surface = dict(rr=rr, tris=triangles.copy(), id=kind, sigma=sigma)
    surface["coord_frame"] = FIFF.FIFFV_COORD_MRI
    return mne.surface.complete_surface_info(surface, do_neighbor_tri=False)


def _sensors(scalp: MneSurface, trans: mne.Transform) -> mne.Info:
    helmet = mne.channels.read_meg_canonical_info("neuromag")
    cap = mne.channels.make_standard_montage("biosemi64").get_positions()["ch_pos"]
    kinds = helmet.get_channel_types() + ["eeg"] * len(cap)
    info = mne.create_info(helmet.ch_names + list(cap), 1000.0, kinds)
    for channel, coil in zip(info["chs"], helmet["chs"], strict=False):
        channel["loc"][:], channel["coil_type"] = coil["loc"], coil["coil_type"]
    info["dev_head_t"] = mne.Transform("meg", "head")
    info["dev_head_t"]["trans"][:3, 3] = _HELMET
    rays = unit_vectors(np.array(list(cap.values())))
    turned = apply_trans(trans, rays, move=False)
    reach = last_crossings(scalp, apply_trans(trans, _CENTER), turned)
    positions = dict(zip(cap, _CENTER + reach[:, None] * rays, strict=True))
    return info.set_montage(
        mne.channels.make_dig_montage(positions, coord_frame="head")
    )
