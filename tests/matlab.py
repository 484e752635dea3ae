"""Writing Python values as MATLAB saves them, in version 5 or 7.3.

A dict is a structure, a tuple of dicts an array of them, and a list a cell array.
"""

import h5py
import numpy as np
from scipy.io import savemat

VERSIONS = ("5", "7.3")
_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}


def save(path, version, /, **variables):
    if version == "5":
        savemat(path, {k: _v5(v) for k, v in variables.items()}, do_compression=True)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _v73(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(116) + bytes(8) + b"\0\2IM")
    return path


def _v5(value):
    if isinstance(value, dict):
        return {key: _v5(item) for key, item in value.items()}
    if isinstance(value, tuple):
        rows = [tuple(map(_v5, item.values())) for item in value]
        return np.array(rows, [(key, object) for key in value[0]])
    if isinstance(value, list):
        cell = np.empty(len(value), object)
        for i, item in enumerate(value):
            cell[i] = _v5(item)
        return cell
    return value


def _v73(group, name, value):
    if isinstance(value, dict | tuple):
        item, kind = group.create_group(name), "struct"
        for key in value if isinstance(value, dict) else value[0]:
            if isinstance(value, dict):
                _v73(item, key, value[key])
            else:
                _references(item, key, [one[key] for one in value])
    elif isinstance(value, list):
        item, kind = _references(group, name, value), "cell"
    else:
        text = isinstance(value, str)
        array = np.atleast_2d(np.uint16([*map(ord, value)]) if text else value)
        kind = "char" if text else _CLASSES.get(array.dtype.name, array.dtype.name)
        stored = array.T.astype(np.uint8) if kind == "logical" else array.T
        item = group.create_dataset(name, data=stored if array.size else [0, 0])
        if not array.size:
            item.attrs["MATLAB_empty"] = 1
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def _references(group, name, values):
    store = group.file.require_group("#refs#")
    references = [[_v73(store, str(len(store)), value).ref] for value in values]
    return group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
