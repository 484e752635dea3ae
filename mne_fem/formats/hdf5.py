"""Versioned HDF5 files that are written atomically and validated when read.

A file holds only plain arrays, uncompressed and with checksums. Text is JSON in an
array of bytes. So no array can be larger than its file, and reading runs no code.
"""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._runtime.arrays import Array
from .._runtime.inputs import FileName
from .._runtime.memory import check_memory
from .._runtime.spelling import argument

if TYPE_CHECKING:
    from h5py import AttributeManager, Dataset, Group

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_READERS = {"head model": "read_model", "transfer": "read_transfer"}
_CHUNK_BYTES = 2**20
_DAMAGE = (OSError, RuntimeError, LookupError, AttributeError, TypeError, ValueError)


@contextmanager
def atomic_path(fname: FileName, overwrite: bool) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of ``fname`` once it is whole."""
    path = Path(fname).expanduser().resolve()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    if path.exists() and not overwrite:
        raise _exists(path)
    draft = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        try:
            yield draft
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            if not (taken := path.exists() and not overwrite):
                if path.exists():
                    shutil.copymode(path, draft)
                draft.replace(path)  # which Windows refuses while a program has it open
        except OSError as error:
            message = f"Cannot write {path}, which is left as it was: "
            if error.errno:
                raise OSError(
                    error.errno, message + os.strerror(error.errno)
                ) from error
            raise OSError(message + str(error)) from error
        if taken:  # another job has made it meanwhile
            raise _exists(path)
    finally:
        with suppress(OSError):
            draft.chmod(0o600)  # Windows does not delete a read-only file
        draft.unlink(missing_ok=True)


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(
        f"{path} exists. Pass {argument('overwrite', True)} to replace it."
    )


@contextmanager
def writing(
    fname: FileName, kind: str, version: int, overwrite: bool
) -> Iterator["Group"]:
    """Yield the root group of a new file."""
    import h5py

    # With a chunk cache, HDF5 crashes on a full disk. Network drives refuse locks.
    options = {"libver": ("v110", "v110"), "rdcc_nbytes": 0, "locking": False}
    with atomic_path(fname, overwrite) as draft:
        try:
            with h5py.File(draft, "x", **options) as root:
                root.attrs["format"] = np.bytes_(f"mne-fem {kind}")
                root.attrs["version"] = version
                yield root
        except RuntimeError as error:  # how h5py reports a failure to close
            raise OSError(str(error)) from error


@contextmanager
def reading(fname: FileName, kind: str, version: int) -> Iterator["Group"]:
    """Yield the root group. Whatever goes wrong inside is reported as damage."""
    import h5py

    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"Cannot read the {kind}: there is no file {path}.")
    with path.open("rb") as file:
        problem: str | None = f"is not a {kind} saved by mne-fem: it is not HDF5."
        try:
            if _SIGNATURE.startswith(file.read(len(_SIGNATURE))):
                with h5py.File(file, "r") as root:
                    if not (problem := _mismatch(root.attrs, kind, version)):
                        yield root
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated or damaged. Copy or save it again. ({error})"
            ) from error
    if problem:
        raise ValueError(f"{path} {problem}")


def _mismatch(attributes: "AttributeManager", kind: str, version: int) -> str | None:
    found = attributes.get("format")
    found = found.decode("latin-1") if isinstance(found, bytes) else None
    if found != f"mne-fem {kind}":
        for other, reader in _READERS.items():
            if found == f"mne-fem {other}":
                return f"holds a {other}, not a {kind}. Use mne_fem.{reader}."
        return f"is not a {kind} saved by mne-fem, but some other HDF5 file."
    if (saved := int(attributes["version"])) > version:
        return (
            f"has format version {saved}, and this release of mne-fem reads up to "
            f"version {version}. Upgrade mne-fem."
        )
    return None


def write_array(group: "Group", name: str, values: ArrayLike) -> None:
    """Store an array that has at least one axis."""
    values = np.asarray(values)
    if not values.size:
        group.create_dataset(name, values.shape, values.dtype)
        return
    # Chunks of equal size, so that the last is not mostly padding.
    n_chunks = -(-values.nbytes // _CHUNK_BYTES)
    chunks = (-(-len(values) // n_chunks), *values.shape[1:])
    group.create_dataset(name, data=values, chunks=chunks, fletcher32=True)


def member(group: "Group", name: str) -> "Group | Dataset":
    """Return a group's member, which may not be a link to elsewhere."""
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is missing")
    return group[name]


def read_array(
    group: "Group",
    name: str,
    dtype: DTypeLike,
    shape: tuple[int | None, ...],
    below: int | None = None,
    *,
    finite: bool = True,
) -> Array:
    """Return a read-only array. None in ``shape`` stands for any length.

    Given ``below``, its values must be indices into something of that length.
    """
    import h5py

    stored = member(group, name)
    if not isinstance(stored, h5py.Dataset) or stored.external or stored.is_virtual:
        raise ValueError(f"{name} is not an array within the file")
    if (
        stored.dtype.newbyteorder("=") != dtype
        or stored.ndim != len(shape)
        or any(n not in (None, m) for n, m in zip(shape, stored.shape, strict=True))
    ):
        raise ValueError(f"{name} is {stored.dtype} of shape {stored.shape}")
    n_bytes = np.prod(stored.shape, dtype=float) * stored.dtype.itemsize
    if n_bytes > min(stored.id.get_storage_size(), group.file.id.get_filesize()):
        raise ValueError(f"{name} claims {n_bytes:.3g} bytes, more than is stored")
    check_memory(n_bytes, 1, job="Reading this file", remedy="Use a larger machine")
    values = np.asarray(stored[...], dtype)
    if values.size and finite:
        low, high = values.min(), values.max()
        if not (np.isfinite(low) and np.isfinite(high)):
            raise ValueError(f"{name} is not finite")
        if below is not None and not 0 <= low <= high < below:
            raise ValueError(f"{name} is out of range")
    values.flags.writeable = False
    return values


def write_json(group: "Group", name: str, value: object) -> None:
    """Store text, numbers, lists and dicts. Arrays become lists."""
    text = json.dumps(value, default=lambda numbers: numbers.tolist())
    write_array(group, name, np.frombuffer(text.encode(), np.uint8))


def read_json(group: "Group", name: str) -> Any:
    """Return what `write_json` stored."""
    return json.loads(read_array(group, name, np.uint8, (None,)).tobytes())
