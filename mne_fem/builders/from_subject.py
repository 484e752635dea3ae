"""A head model from a FreeSurfer subject's files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from mne.utils import verbose

from .._runtime.inputs import FileName, ImageLike, Verbose
from .._runtime.log import logger
from .._runtime.spelling import argument, either
from .._runtime.threads import side_by_side
from ..checks.anatomy import report_doubts
from ..formats import stored
from ..formats import subject as files
from ..formats.images import open_image
from ..formats.surfaces.loading import load_surfaces
from ..formats.template import is_fsaverage
from ..formats.units import check_edge
from ..geometry.surface import Surface
from ..head.contrast import new_contrast
from ..head.model import HeadModel, as_model, of_subject
from ..head.provenance import recorded
from ..head.tissue import standard_tissues, with_values
from ..meshing.cortex.painting import SPACING
from ..meshing.surfaces.compartments import Compartments, find_compartments
from ..meshing.surfaces.sizes import MIN_THICKNESS, check_size, check_thickness
from .mri.bem import bem_surfaces
from .mri.segmentation import COARSE
from .mri.skull import VoxelSkull, skull_of_segmentation, skull_of_t1
from .mri.stored import stored_template
from .naming import Layers, as_list, surface_tissues
from .shells import surface_head
from .unfitted.brain import read_brain
from .unfitted.freesurfer import (
    around_brain,
    in_bem_surfaces,
    in_segmented_skull,
    subject_tissues,
)
from .unfitted.painting import check_lattice, compile_ahead

_SHELLS = standard_tissues("brain", "skull", "scalp")
# The coarsest resolution, m, of a cortex that was not asked for. There an adult's lead
# field is 4 % off, and at the 7 mm that suit shells it would be 27 %.
_MAX_SPACING = 4e-3
_LEAST_VOLUME = 4e-4  # m³, of a newborn's head, to refuse a resolution before reading


@recorded
@verbose
def make_subject_model(
    subject: str,
    subjects_dir: FileName | None = None,
    *,
    conductivity: Layers | None = None,
    aseg: bool | ImageLike | None = None,
    cortex: bool | None = None,
    skull: ImageLike | Sequence[ImageLike] | None = None,
    resolution: float | None = None,
    repair: bool = False,
    min_thickness: float = MIN_THICKNESS,
    verbose: Verbose = None,
) -> HeadModel:
    """Make the best head model that a FreeSurfer subject's folder allows.

    After ``recon-all`` that is five tissues, with the cortex from its surfaces and the
    skull from the T1. The log says what was chosen, and each argument overrides its
    own part of the choice. A subject of `make_subject` has the head that was stored
    with it: five tissues from its T1, or the four of its fitted template.

    Parameters
    ----------
    subject : str
        The subject, whose ``mri`` folder has ``T1.mgz`` and ``aseg.mgz``, or whose
        ``bem`` folder has ``inner_skull.surf``, ``outer_skull.surf`` and
        ``outer_skin.surf``.
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects. The default is ``SUBJECTS_DIR``.
    conductivity : list | dict | None
        In S/m, from the inside out, or a dict of those to change
        (:ref:`defaults <conductivity-table>`). The tissues are white, grey, csf, skull
        and scalp. Three values, or a dict that names ``"brain"``, give the three shells
        brain, skull and scalp, and one value gives the brain alone, for MEG. A shell
        may have a ``(radial, tangential)`` pair. Unless the skull is ``"bem"``, naming
        ``"spongy_bone"`` or ``"blood"`` parts that tissue from the skull or the CSF.
    aseg : bool | path-like | nibabel image | None
        A FreeSurfer segmentation that divides the brain into white matter, grey
        matter and CSF. True takes the subject's ``mri/aseg.mgz``. None does so too,
        unless that is missing or coarser than 2 mm, or ``cortex`` is False. Without an
        aseg the head is three shells, unless ``cortex`` is True.
    cortex : bool | None
        Whether to take the cortex from ``surf/?h.white`` and ``surf/?h.pial``, which
        may touch and cross. None does if there are such surfaces, and an aseg to add
        the rest of the brain.
    skull : "bem" | "t1" | path-like | nibabel image | list | None
        Where the skull and scalp come from: the BEM surfaces, the T1 (as in
        `segment_head`), or a segmentation in the subject's scanner coordinates, with
        the labels of `segment_head`, SimNIBS, SPM or FieldTrip. None takes the BEM
        surfaces if they are from FLASH scans, or if the T1 or the aseg is missing or
        coarser than 2 mm. Otherwise it takes the T1.
    resolution : float | None
        The distance between nodes in the cortex in mm, 1.5 by default, and at most 4
        unless ``aseg`` or ``cortex`` is given. For shells it is the length of edges on
        the surfaces, about 7 by default.
    repair : bool
        Whether to mend the surfaces and push them apart, as `make_surface_model`
        does. Small folds of a surface through itself, which MNE's BEM lets pass, are
        smoothed out in any case, with a warning.
    min_thickness : float
        The least distance between surfaces after a repair, in mm.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    model : HeadModel
        The head, in the subject's "mri" frame.

    Examples
    --------
    First write a subject's three surfaces, as `mne.bem.make_watershed_bem` would:

    >>> from pathlib import Path
    >>> folder = Path("subjects/demo/bem")
    >>> folder.mkdir(parents=True)
    >>> *_, bem = mne_fem.datasets.load_fsaverage()
    >>> for name, surface in zip(["outer_skin", "outer_skull", "inner_skull"], bem):
    ...     millimetres = 1e3 * surface["rr"]
    ...     mne.write_surface(folder / f"{name}.surf", millimetres, surface["tris"])
    >>> model = mne_fem.make_subject_model(
    ...     "demo", "subjects", skull="bem", conductivity={"skull": 0.02}
    ... )
    >>> {tissue.name: tissue.conductivity for tissue in model.tissues}
    {'brain': 0.33, 'skull': 0.02, 'scalp': 0.43}
    """
    thickness = check_thickness(min_thickness, repair)
    edge = check_edge(resolution)
    folder = files.subject_folder(subject, subjects_dir)
    aseg = bool(aseg) if isinstance(aseg, np.bool_) else aseg
    plain = skull is None and (aseg is None or aseg is False) and not cortex
    if plain and (head := stored_template(folder, conductivity, edge)):
        return as_model(of_subject(head, subject, folder.parent))
    count = _count_shells(conductivity)
    labels, surfaces = _choose_brain(folder, aseg, cortex, shells=count is not None)
    detailed = labels is not None or surfaces is not None
    count = 3 if detailed else count or 3
    own = None if isinstance(aseg, bool) else aseg
    kind, paths = _choose_skull(folder, skull, own, count)

    def voxels() -> VoxelSkull:
        if kind == "t1":
            return skull_of_t1(folder, own)
        return skull_of_segmentation(folder, skull)

    def shells(found: Sequence[Surface]) -> Compartments:
        named = zip(found, files.LAYERS[:count], strict=False)
        return find_compartments(
            [replace(s, name=name) for s, name in named], thickness, lenient=True
        )

    if detailed:
        tissues, spacing = subject_tissues(conductivity, kind != "bem"), edge or SPACING
        if spacing > _MAX_SPACING and aseg is None and cortex is None:
            spacing = _MAX_SPACING
            logger.info(f"A cortex needs a resolution of {1e3 * spacing:g} mm or less.")
        check_lattice(_LEAST_VOLUME, spacing)
        compile_ahead()
        brain = partial(read_brain, folder, labels, surfaces, repair)
        if kind == "bem":
            read = side_by_side(lambda: shells(load_surfaces(paths, "mm")), brain)
            head = in_bem_surfaces(*read, tissues, spacing)
        else:
            head = in_segmented_skull(*side_by_side(voxels, brain), tissues, spacing)
    else:
        if conductivity is None or isinstance(conductivity, Mapping):
            conductivity = with_values(_SHELLS, conductivity or {})
        if edge is not None:
            check_size(np.cbrt(_LEAST_VOLUME) ** 2 * 5 * count / edge**2, edge)
        values = as_list(conductivity, count, "BEM surfaces")
        if kind == "bem":
            layout = shells(load_surfaces(paths, "mm"))
        else:
            found = voxels()
            if kind == "image" and (own := files.find_aseg(folder)):
                found = around_brain(found, read_brain(folder, own, None))
            layout = shells(bem_surfaces(found, folder))
        head = surface_head(layout, surface_tissues(values, layout.nesting), edge)
    if contrast := new_contrast(head):
        raise contrast.refusal("Use closer values, or make_volume_model")
    report_doubts(head, _remedy(kind), warning=detailed or skull is None)
    head = of_subject(head, subject, folder.parent)
    used = {"skull": kind, "aseg": labels is not None, "cortex": surfaces is not None}
    return as_model(replace(head, provenance={**used, **stored.made_from(folder)}))


def _remedy(kind: str) -> str:
    """Say what to do about a doubtful skull, by where it came from."""
    from_t1, own = argument("skull", "t1"), argument("skull")
    tool = either("segment_head", "`mne-fem segment`")
    return {
        "bem": f"Pass {from_t1} for the T1's skull, or a segmentation as {own}.",
        "t1": f"Look at the labels from {tool}, and pass an edited copy as {own}.",
        "image": f"Look at the segmentation over the T1, or pass {from_t1}.",
    }[kind]


def _count_shells(conductivity: Layers | None) -> int | None:
    """Return how many shells the conductivities are for, if they can only be shells."""
    if isinstance(conductivity, Mapping):
        return 3 if "brain" in conductivity else None
    if conductivity is None:
        return None
    count = len(conductivity) if isinstance(conductivity, Sized) else 1
    return count if count in (1, 3) else None


def _choose_brain(
    folder: Path, aseg: bool | ImageLike | None, cortex: bool | None, shells: bool
) -> tuple[ImageLike | None, list[list[Path]] | None]:
    """Return the aseg and the cortical surfaces to use. Shells have neither."""
    if not isinstance(cortex, bool | np.bool_ | None):
        raise TypeError(
            f"cortex must be True, False or None, got {cortex!r}. For a cortex in "
            "other files, call make_surface_model."
        )
    if not cortex and (
        aseg is False or aseg is None and (shells or cortex is not None)
    ):
        return None, None
    if cortex and files.has_carried_cortex(folder):
        raise ValueError(
            f"The cortex of {folder.name!r} was carried over from a template. It gives "
            "sources and labels, but its folds are not this head's, so it cannot "
            f"bound a tissue. Leave out {argument('cortex', True)}, or run "
            "FreeSurfer's recon-all."
        )
    labels = stored.find_current_aseg(folder) if aseg is None or aseg is True else aseg
    labels = None if labels is False else labels
    if labels is None and aseg is not False:
        if not (cortex or aseg):
            logger.info(
                f"{folder / 'mri'} has no aseg.mgz, so the head is three shells."
            )
            return None, None
        raise FileNotFoundError(
            f"{folder / 'mri'} has no aseg.mgz, which gives the cerebellum, the brain "
            "stem, the deep nuclei and the ventricles. Pass aseg= with another file, "
            f"or {argument('aseg', False)} to go without them."
        )
    # fsaverage's surfaces are averages, which enclose half the cortex of its aseg.
    wanted = cortex or cortex is None and not is_fsaverage(folder)
    surfaces = files.find_cortex(folder) if wanted else None
    if cortex and surfaces is None:
        raise FileNotFoundError(
            f"{folder / 'surf'} has no lh.white or lh.pial, which "
            f"{argument('cortex', True)} needs. Run FreeSurfer's recon-all, or pass "
            f"{argument('aseg', True)} instead."
        )
    if aseg is None and surfaces is None and (flaw := _flaw(labels, "aseg")):
        logger.info(f"The head is three shells, since {flaw}.")
        return None, None
    logger.info(f"The cortex comes from {'its surfaces' if surfaces else 'the aseg'}.")
    return labels, surfaces


def _choose_skull(
    folder: Path, skull: object, aseg: ImageLike | None, count: int
) -> tuple[str, list[Path]]:
    """Return "bem" with the files of its surfaces, or "t1" or "image"."""
    word = skull.lower() if isinstance(skull, str) else None
    if word == "t1":
        return word, []
    if skull is not None and word != "bem":
        if isinstance(skull, bool) or word and word.isalnum():
            raise ValueError(
                f'skull must be "bem", "t1" or a segmentation, got {skull!r}.'
            )
        return "image", []
    because = ""
    if skull is None and not stored.is_fitted_template(folder):
        if flash := files.find_flash_surfaces(folder, count):
            logger.info("The skull comes from the surfaces of the FLASH scans.")
            return "bem", flash
        labels = files.find_aseg(folder) if aseg is None else aseg
        if not (flaw := _flaw(files.find_t1(folder), "T1") or _flaw(labels, "aseg")):
            logger.info("The skull comes from the T1.")
            return "t1", []
        because = f" It cannot be found in the T1, since {flaw}."
    if paths := files.find_bem_surfaces(folder, count):
        stored.check_bem_is_current(folder)
        logger.info(f"The skull comes from the BEM surfaces.{because}")
        return "bem", paths
    names = " or ".join(f"{name}.surf" for name in files.LAYERS[:count])
    raise FileNotFoundError(
        f"{folder / 'bem'} has no {names} for the skull.{because} Make the BEM "
        "surfaces with `mne watershed_bem` or `mne flash_bem`, or use "
        f"{argument('skull', 't1')}, which needs mri/T1.mgz and mri/aseg.mgz."
    )


def _flaw(image: ImageLike | None, name: str) -> str | None:
    """Say why an image is not used by default, if it is missing or too coarse."""
    if image is None:
        return f"there is no {name}"
    size = np.linalg.norm(open_image(image, f"the {name}").affine[:3, :3], axis=0).max()
    return f"the {name} has voxels of {size:.2g} mm" if size > COARSE else None
