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

    Examples
    --------
    >>> radii, conductivity = [0.08, 0.085, 0.09], [0.3, 0.006, 0.3]
    >>> model = mne_fem.make_sphere_model(radii, conductivity, resolution=15)
    >>> model.save("sphere-fem.h5")
    >>> mne_fem.read_model("sphere-fem.h5").tissues[1]
    Tissue(name='skull', conductivity=0.006, sources=False)
    """
    return as_model(read_head(fname))
