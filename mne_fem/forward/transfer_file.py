"""Transfers in HDF5 files. docs/reference/files.rst has the format."""

from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any, TypeAlias

import h5py
import mne
import numpy as np

from .._runtime.arrays import Floats, Ints
from .._runtime.inputs import (
    FileName,
)
from .._runtime.log import warn
from .._runtime.tables import listing
from ..core.cortex.brain_grid import BrainGrid
from ..core.cortex.correction import Correction
from ..core.cortex.fine_fields import FineFields, solve_fine_fields
from ..core.discretization import Discretization, discretize
from ..core.lead_field import TransferMatrix
from ..core.method import DiscontinuousGalerkin, check_options
from ..formats.hdf5 import (
    member,
    read_array,
    read_json,
    reading,
    write_array,
    write_json,
    writing,
)
from ..head.storage import head_from_group, head_to_group
from ..sensors.coils import Coils
from ..sensors.complete_electrode import SizedElectrodes
from ..sensors.contacts import Contacts
from ..sensors.derived import Derived, plain_parts
from ..sensors.electrodes import Electrodes
from ..sensors.reciprocity import channel_blocks
from ..sensors.sensor_set import SensorSet
from ..solvers.blocks import new_block
from ..source_models.table import SOURCE_MODELS, traits
from . import mne_private
from .marks import bipolar_names
from .numbering import file_numbering
from .solved import Solved

_KIND, _VERSION = "transfer", 3
_SENSORS: dict[str, Any] = {
    "coils": Coils,
    "electrodes": Electrodes,
    "contacts": Contacts,
    "pads": SizedElectrodes,
}
_Entry: TypeAlias = str | dict[str, list["_Entry"]]
_INFO_KEYS = ("chs", "comps", "bads", "kit_system_id", "mri_file", "meas_file")


def read_solved(fname: FileName) -> Solved:
    """Read a transfer of any format version."""
    with reading(fname, _KIND, _VERSION) as root:
        description = read_json(root, "description")
        discretization = _read_discretization(root, description, fname)
        group = member(root, "sensors")
        sensors = [_read_sensors(group, entry) for entry in description["sensors"]]
        sized = (
            part for part in plain_parts(sensors) if isinstance(part, SizedElectrodes)
        )
        discretization = replace(discretization, electrodes=next(sized, None))
        info = _read_info(read_json(root, "info"))
        names = tuple(description["channels"])
        provenance = dict(description.get("provenance", {}))
        if sorted(names) != sorted(info["ch_names"]) or len(names) != sum(
            map(len, sensors)
        ):
            raise ValueError("its channels do not match its sensors")
        numbering = file_numbering(discretization.space)
        if description["numbering"] != numbering.checksum:
            raise ValueError("its rows are not numbered as its mesh requires")
        rows = read_array(root, "rows", np.int64, (None,), len(numbering.rows))
        if not len(rows) or (np.diff(rows) <= 0).any():
            raise ValueError("rows is not sorted")
        rows = numbering.solver_rows(rows)
        order = np.argsort(rows)
        correction = _read_correction(root, discretization, numbering.rows)
        blocks = _read_blocks(member(root, "blocks"), order, sensors)
        to_model = read_array(root, "head_to_model", np.float64, (4, 4))
    info = mne.pick_info(info, [*map(info["ch_names"].index, names)], verbose=False)
    matrix = TransferMatrix(discretization, sensors, rows[order], blocks, correction)
    solved = Solved(matrix, info, names, to_model, provenance)
    if description.get("bipolar") or not (pairs := bipolar_names(info)):
        return solved
    message = (
        f"The rows of the bipolar channels {listing(pairs)} in {fname} are wrong, "
        "since the release that wrote it left out their cathodes."
    )
    if len(pairs) == len(names):
        raise ValueError(f"{message} Make it again, with make_transfer.")
    warn(f"{message} They are left out. To have them, make it again.")
    return solved.only([name for name in names if name not in pairs])


def write_solved(solved: Solved, fname: FileName, overwrite: bool) -> None:
    """Write a transfer, with its head model."""
    matrix, discretization = solved.matrix, solved.matrix.discretization
    source_model: Any = discretization.source_model
    numbering = file_numbering(discretization.space)
    rows = numbering.rows[matrix.rows]
    order = np.argsort(rows)
    description: dict[str, Any] = {
        "source_model": traits(source_model).name,
        "parameters": asdict(source_model),
        "dg": None
        if isinstance(discretization.method, str)
        else asdict(discretization.method),
        "order": discretization.order,
        "numbering": numbering.checksum,
        "bipolar": True,
        "channels": solved.names,
        "provenance": solved.provenance,
    }
    with writing(fname, _KIND, _VERSION, overwrite) as root:
        group = root.create_group("sensors")
        description["sensors"] = [_write_sensors(group, s) for s in matrix.sensors]
        write_json(root, "description", description)
        write_json(root, "info", _plain_info(solved.info))
        head_to_group(root.create_group("model"), discretization.head, fname)
        write_array(root, "head_to_model", solved.to_model)
        write_array(root, "rows", rows[order])
        if (correction := matrix.correction) is not None:
            inverse = np.argsort(numbering.rows[: discretization.space.size])
            write_array(root, "mesh_fields", correction.coarse[inverse])
            write_array(root, "map_fields", correction.fine.pack())
        for i, (_, channels) in enumerate(channel_blocks(matrix.sensors)):
            used = matrix.blocks[i][order, : channels.stop - channels.start]
            write_array(root, f"blocks/{i}", used)


def _read_discretization(
    root: h5py.Group, description: dict[str, Any], fname: FileName
) -> Discretization:
    source_model = SOURCE_MODELS[description["source_model"]](
        **description["parameters"]
    )
    dg, order = description["dg"], description["order"]
    method = "cg" if dg is None else DiscontinuousGalerkin(**dg)
    check_options(source_model, method, order, "amg")
    model = head_from_group(member(root, "model"), fname)
    return discretize(model, source_model, method, order)


def _read_correction(
    root: h5py.Group, discretization: Discretization, rows: Ints
) -> Correction | None:
    if discretization.sources.fitted:
        return None
    space, grid = discretization.space, BrainGrid.of(discretization.head)
    coarse = read_array(root, "mesh_fields", np.float64, (space.size, 3))
    if "map_fields" in root:  # from format 3 on
        packed = read_array(root, "map_fields", np.float32, (3, None))
        fine = FineFields.unpack(grid, packed)
    else:
        fine = solve_fine_fields(grid)
    return Correction(fine, space.geometry, coarse[rows[: space.size]])


def _write_sensors(parent: h5py.Group, sensors: SensorSet) -> _Entry:
    """Write a group of arrays, and return what the description calls it."""
    if isinstance(sensors, Derived):
        group = parent.create_group(name := f"derived {len(parent)}")
        write_array(group, "pairs", sensors.pairs)
        return {name: [_write_sensors(group, part) for part in sensors.parts]}
    (kind,) = (kind for kind in _SENSORS if _SENSORS[kind] is type(sensors))
    for field in fields(_SENSORS[kind]):
        write_array(parent, f"{kind}/{field.name}", getattr(sensors, field.name))
    return kind


def _read_sensors(parent: h5py.Group, kind: _Entry) -> SensorSet:
    if not isinstance(kind, str):
        ((name, entries),) = kind.items()
        group = member(parent, name)
        parts = tuple(_read_sensors(group, entry) for entry in entries)
        pairs = read_array(group, "pairs", np.int64, (None, 2))
        if (pairs < [0, -1]).any() or (pairs >= sum(map(len, parts))).any():
            raise ValueError("its pairs do not match its sensors")
        return Derived(parts, pairs)
    group, arrays = member(parent, kind), {}
    for name in (field.name for field in fields(_SENSORS[kind])):
        stored = member(group, name)
        shape, dtype = (None,) * stored.ndim, stored.dtype.newbyteorder("=")
        arrays[name] = read_array(group, name, dtype, shape, finite=False)
    return _SENSORS[kind](**arrays)


def _read_blocks(
    group: h5py.Group, order: Ints, sensors: Sequence[SensorSet]
) -> list[Floats]:
    blocks, n_rows = [], len(order)
    for i, (_, channels) in enumerate(channel_blocks(sensors)):
        width = channels.stop - channels.start
        values = read_array(group, str(i), np.float32, (n_rows, width))
        blocks.append(new_block(n_rows))
        blocks[-1][:, :width] = values[order]
    return blocks


def _plain_info(info: mne.Info) -> dict[str, Any]:
    plain = {key: info[key] for key in _INFO_KEYS if key in info}
    for key in ("dev_head_t", "mri_head_t"):
        plain[key] = None if info.get(key) is None else dict(info[key])
    return plain


def _read_info(plain: dict[str, Any]) -> mne.Info:
    for key in ("dev_head_t", "mri_head_t"):
        if (found := plain[key]) is not None:
            plain[key] = mne.Transform(found["from"], found["to"], found["trans"])
    for channel in plain["chs"]:
        channel["loc"] = np.array(channel["loc"], float)
    for compensation in plain["comps"]:
        for name in ("rowcals", "colcals"):
            compensation[name] = np.array(compensation[name])
        compensation["data"]["data"] = np.array(compensation["data"]["data"])
    return mne_private.forward_info(
        plain, plain["mri_head_t"], plain["mri_file"], plain["meas_file"]
    )
