"""A head model that was saved."""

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
    """
    return as_model(read_head(fname))
