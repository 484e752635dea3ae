"""A head model that was saved."""

from __future__ import annotations

from .._runtime.inputs import FileName
from ..head.model import HeadModel, as_model
from ..head.storage import read_head


def read_model(fname: FileName) -> HeadModel:
    """Read a head model that `HeadModel.save` wrote.

    Parameters
    ----------
    fname : path-like
        The file.

    Returns
    -------
    model : HeadModel
        The model, exactly as it was saved.

    Examples
    --------
    >>> *_, model = mne_fem.datasets.load_example()
    >>> model.save("head-fem.h5")
    >>> mne_fem.read_model("head-fem.h5").tissues[1]
    Tissue(name='skull', conductivity=0.006, sources=False)
    """
    return as_model(read_head(fname))
