"""A record as a paragraph for a paper's methods."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

from ..._runtime.inputs import FileName
from ...head.head import head_of
from ...head.model import HeadModel
from ..coregistration.result import sentence
from ..transfer import Transfer, solved_of
from .record import Record, head_record, read_record
from .references import DRECHSLER, LANGE, LEW, PIASTRA, REFERENCES, WOLTERS
from .routes import joined, route

_CHANNELS = {
    "mag": "magnetometer",
    "grad": "gradiometer",
    "eeg": "EEG channel",
    "ecog": "ECoG channel",
    "seeg": "sEEG channel",
    "dbs": "DBS channel",
}
_SPACES = {"surf": "on the cortex", "vol": "on a grid", "discrete": "at given points"}
_SOURCE_MODELS = {
    "multipole": "a multipole model, with loads on {n_nodes} neighbouring {nodes} that "
    "match the dipole's moments up to degree {degree}",
    "venant": f"the St. Venant approach ({LEW})",
    "partial_integration": f"partial integration ({LEW})",
    "subtraction": f"the full subtraction approach ({DRECHSLER})",
    "projected_subtraction": f"the projected subtraction approach ({DRECHSLER})",
    "localized_subtraction": f"the localized subtraction approach ({LANGE})",
}
_SOLVERS = {
    "amg": "an algebraic multigrid",
    "ic": "an incomplete Cholesky",
    "jacobi": "a Jacobi",
}


def describe(fwd: mne.Forward | Transfer | HeadModel | FileName) -> str:
    """Say how a forward solution was made, in a paragraph for a paper's methods.

    Parameters
    ----------
    fwd : mne.Forward | path-like | Transfer | HeadModel
        A Forward that this package computed, or its FIF or HDF5 file. A transfer or a
        head model is described as far as it goes.

    Returns
    -------
    text : str
        The paragraph. After blank lines follow the references that it cites, and the
        warnings that were given on the way, if there are any.

    Examples
    --------
    >>> info, trans, src, bem = mne_fem.datasets.load_fsaverage(spacing=40)
    >>> fwd = mne_fem.make_forward_solution(info, trans, src, bem, meg=False)
    >>> print(mne_fem.describe(fwd))
    The forward solution for 64 EEG channels and ... finite element method, ...
    """
    if isinstance(fwd, str | os.PathLike):
        fwd = mne.read_forward_solution(Path(fwd).expanduser(), verbose="error")
    if isinstance(fwd, HeadModel):
        record: Record = {"head": head_record(head_of(fwd))}
        sentences = []
    elif isinstance(fwd, Transfer):
        record = solved_of(fwd).record
        sentences = [_opening(record, f"transfer matrix for {_channels(fwd.info)}")]
    elif isinstance(fwd, mne.Forward):
        record = read_record(fwd)
        what = f"forward solution for {_channels(fwd['info'])} and {_sources(fwd)}"
        sentences = [_opening(record, what)]
    else:
        raise TypeError(
            "fwd must be an mne.Forward or its file, a Transfer or a HeadModel, got "
            f"{type(fwd).__name__}."
        )
    if head := record.get("head"):
        sentences += [*route(head), _tissues(head), *_mesh(head)]
    if "coregistration" in record:
        sentences += _coregistration(record["coregistration"])
    if "method" in record:
        sentences += _method(record["method"], record["head"])
    paragraph = " ".join(filter(None, [*sentences, *_afterwards(record)]))
    cited = [text for key, text in REFERENCES.items() if key in paragraph]
    steps = head["steps"] if head else ()
    warned = [text for own in (*steps, record) for text in own.get("warnings", ())]
    lists = {"References": cited, "Warnings": [" ".join(w.split()) for w in warned]}
    blocks = ["\n".join([f"{k}:", *lines]) for k, lines in lists.items() if lines]
    return "\n\n".join([paragraph, *blocks])


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _channels(info: mne.Info) -> str:
    counts = Counter(info.get_channel_types())
    return ", ".join(_counted(counts[k], n) for k, n in _CHANNELS.items() if counts[k])


def _sources(forward: mne.Forward) -> str:
    places = dict.fromkeys(_SPACES[space["type"]] for space in forward["src"])
    fixed = " of fixed orientation" * mne.forward.is_fixed_orient(forward)
    return f"{_counted(forward['nsource'], 'source')}{fixed} {joined(list(places))}"


def _opening(record: Record, what: str) -> str:
    programs = f"mne-fem {record['mne_fem']} and MNE-Python {record['mne']}"
    if record.get("analytic"):
        return f"The {what} was computed analytically for a sphere, using {programs}."
    if "derivative" in record:
        what = (
            f"derivative, by the conductivity of {record['derivative']}, of the {what}"
        )
    return f"The {what} was computed with the finite element method, using {programs}."


def _tissues(head: Record) -> str:
    def entry(tissue: Record) -> str:
        value = tissue["conductivity"]
        if np.ndim(value):
            text = "{:g} radial and {:g} tangential".format(*value)
        else:
            text = f"{value:g}" + ", with a tensor for each cell" * tissue["tensors"]
        return f"{tissue['name']} ({text})"

    tissues = head["tissues"]
    return (
        f"It had {_counted(len(tissues), 'tissue')}, with conductivities in S/m: "
        f"{joined(list(map(entry, tissues)))}."
    )


def _mesh(head: Record) -> Iterator[str]:
    yield (
        f"The mesh had {head['n_cells']:,} {head['cells']} and {head['n_vertices']:,} "
        f"vertices, with edges of about {head['edge_mm']:.2g} mm around the sources."
    )
    if head["from_voxels"] and head["cells"] == "hexahedra" and not head["congruent"]:
        yield f"Nodes on tissue interfaces were shifted to smooth them ({WOLTERS})."
    if head["tissue_map_mm"]:
        yield (
            "Cells that held several tissues were homogenised as laminates, from "
            f"volume fractions on a {head['tissue_map_mm']:.2g} mm grid."
        )


def _coregistration(fit: Record) -> Iterator[str]:
    yield sentence(fit["method"], fit["placed"])
    if "points" in fit:
        yield (
            f"The {_counted(fit['points'], 'digitised point')} lay a median of "
            f"{fit['median_mm']:g} mm, and at most {fit['max_mm']:g} mm, from the "
            "scalp."
        )


def _method(method: Record, head: Record) -> Iterator[str]:
    degree = "linear" if method["order"] == 1 else "quadratic"
    degree = "trilinear" if head["cells"] == "hexahedra" else degree
    continuous = method["galerkin"] == "cg"
    kind = "continuous Galerkin elements"
    kind = kind if continuous else f"dis{kind} with an interior penalty ({PIASTRA})"
    yield f"The potential had {method['unknowns']:,} unknowns, in {degree} {kind}."
    name: str = method["source_model"]
    source = _SOURCE_MODELS.get(name, name)
    source = source.format(
        nodes="nodes" if continuous else "cells", **method["source_parameters"]
    )
    yield f"Dipoles were represented by {source}."
    if head["corrected"]:
        yield "Their loads were corrected by fields that were solved on the finer grid."
    for group in method.get("electrodes", ()):
        yield _electrodes(group)
    if "solver" in method:
        each = f"channel (transfer matrix approach; {DRECHSLER})"
        each = each if method["reciprocity"] else "dipole"
        yield (
            f"The system was solved for each {each}, by conjugate gradients with "
            f"{_SOLVERS[method['solver']]} preconditioner ({LEW})."
        )


def _electrodes(group: Record) -> str:
    contacts = group["contacts"]
    if isinstance(contacts, list):
        who = _counted(len(contacts), "contact")
    else:
        who = (
            "a group of contacts" if contacts[0] == "<" else f"the {contacts} contacts"
        )
    size = f"{1e3 * group['diameter']:g} mm across"
    size += f" and {1e3 * group['length']:g} mm long" if group["length"] else ""
    impedance = group["impedance"]
    if impedance == "inf":
        return f"For {who}, {size}, the potential was averaged over each contact."
    return (
        f"The complete electrode model was used for {who}, {size}, with an impedance "
        f"of {impedance:g} ohm."
    )


def _afterwards(record: Record) -> Iterator[str]:
    if mindist := record.get("mindist_mm"):
        yield f"Sources within {mindist:g} mm of the inner skull were excluded."
    if error := record.get("family_error_percent"):
        yield (
            "The solution was interpolated between those for other conductivities "
            f"(a reduced basis), with an estimated error of {error:.2g} %."
        )
