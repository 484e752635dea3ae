"""Transfers in HDF5 files. docs/files.rst describes the format."""

import zlib
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

import mne
import numpy as np

from .._runtime.arrays import Array
from .._runtime.threads import count_threads
from ..core.lead_field import TransferMatrix
from ..core.problem import (
    SOURCE_MODELS,
    DiscontinuousGalerkin,
    Problem,
    check_options,
    make_problem,
)
from ..formats.hdf5 import (
    FileName,
    member,
    read_array,
    read_json,
    reading,
    write_array,
    write_json,
    writing,
)
from ..head.storage import model_from_group, model_to_group
from ..sensors.coils import Coils
from ..sensors.contacts import Contacts
from ..sensors.electrodes import Electrodes
from ..sensors.reciprocity import channel_blocks
from ..sensors.sensor_set import SensorSet
from ..solvers.blocks import new_block
from . import mne_private
from .transfer import Transfer

_KIND, _VERSION = "transfer", 1
_SENSORS: dict[str, Any] = {
    "coils": Coils,
    "electrodes": Electrodes,
    "contacts": Contacts,
}
_INFO_KEYS = ("chs", "comps", "bads", "kit_system_id", "mri_file", "meas_file")


def read_transfer(fname: FileName) -> Transfer:
    """Read a transfer that `Transfer.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    transfer : Transfer
        It gives the same lead fields as the one that was saved.
    """
    with reading(fname, _KIND, _VERSION) as root:
        description = read_json(root, "description")
        problem = _read_problem(root, description)
        group = member(root, "sensors")
        sensors = [_read_sensors(group, kind) for kind in description["sensors"]]
        info = _read_info(read_json(root, "info"))
        names = tuple(description["channels"])
        if sorted(names) != sorted(info["ch_names"]) or len(names) != sum(
            map(len, sensors)
        ):
            raise ValueError("its channels do not match its sensors")
        rows = read_array(root, "rows", np.int64, (None,), _row_limit(problem))
        if not len(rows) or (np.diff(rows) <= 0).any():
            raise ValueError("rows is not sorted")
        blocks = _read_blocks(member(root, "blocks"), len(rows), sensors)
        to_model = read_array(root, "head_to_model", np.float64, (4, 4))
        numbering = description["numbering"]
    if numbering != _numbering(problem):
        raise ValueError(
            f"{fname} numbers its unknowns differently from this release of mne-fem. "
            "Read it with the release that wrote it, or run make_transfer again."
        )
    return Transfer(
        TransferMatrix(problem, sensors, rows, blocks), info, names, to_model
    )


def write_transfer(transfer: Transfer, fname: FileName, overwrite: bool) -> None:
    """Write a transfer, with its head model."""
    matrix, problem = transfer._matrix, transfer._matrix.problem
    source_model: Any = problem.source_model
    kinds = {sensor_class: kind for kind, sensor_class in _SENSORS.items()}
    description = {
        "source_model": source_model._name,
        "parameters": asdict(source_model),
        "dg": None if isinstance(problem.method, str) else asdict(problem.method),
        "order": problem.order,
        "numbering": _numbering(problem),
        "sensors": [kinds[type(sensors)] for sensors in matrix.sensors],
        "channels": transfer.ch_names,
    }
    with writing(fname, _KIND, _VERSION, overwrite) as root:
        write_json(root, "description", description)
        write_json(root, "info", _plain_info(transfer._info))
        model_to_group(root.create_group("model"), problem.model)
        write_array(root, "head_to_model", transfer._to_model)
        write_array(root, "rows", matrix.rows.astype(np.int64))
        for sensors in matrix.sensors:
            kind = kinds[type(sensors)]
            for field in fields(_SENSORS[kind]):
                values = getattr(sensors, field.name)
                write_array(root, f"sensors/{kind}/{field.name}", values)
        for i, (_, channels) in enumerate(channel_blocks(matrix.sensors)):
            used = matrix.blocks[i][:, : channels.stop - channels.start]
            write_array(root, f"blocks/{i}", used)


def _numbering(problem: Problem) -> int:
    """Return a checksum of how nodes and unknowns are numbered, as the rows are."""
    checksum = 0
    for numbers in (problem.space.geometry.cell_nodes, problem.space.dofs):
        checksum = zlib.crc32(np.ascontiguousarray(numbers, "<i4").data, checksum)
    return checksum


def _row_limit(problem: Problem) -> int:
    return 2 * problem.space.size + 3 * len(problem.space.geometry.nodes)


def _read_problem(root: Any, description: dict[str, Any]) -> Problem:
    source_model = SOURCE_MODELS[description["source_model"]](
        **description["parameters"]
    )
    dg, order = description["dg"], description["order"]
    method = "cg" if dg is None else DiscontinuousGalerkin(**dg)
    check_options(source_model, method, order, "amg")
    model = model_from_group(member(root, "model"))
    return make_problem(model, source_model, method, order, count_threads(None))


def _read_sensors(parent: Any, kind: str) -> SensorSet:
    group, arrays = member(parent, kind), {}
    for name in (field.name for field in fields(_SENSORS[kind])):
        stored = member(group, name)
        shape, dtype = (None,) * stored.ndim, stored.dtype.newbyteorder("=")
        arrays[name] = read_array(group, name, dtype, shape, finite=False)
    return _SENSORS[kind](**arrays)


def _read_blocks(group: Any, n_rows: int, sensors: Sequence[SensorSet]) -> list[Array]:
    blocks = []
    for i, (_, channels) in enumerate(channel_blocks(sensors)):
        width = channels.stop - channels.start
        values = read_array(group, str(i), np.float32, (n_rows, width))
        blocks.append(new_block(n_rows))
        blocks[-1][:, :width] = values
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
