"""Names for the kinds of argument that users pass.

Other libraries' classes are quoted, so that naming one does not import it.
"""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from meshio import Mesh
    from mne import Info, SourceSpaces, Transform
    from mne.bem import ConductorModel
    from nibabel.spatialimages import SpatialImage
    from pyvista import PolyData, UnstructuredGrid

FileName: TypeAlias = str | PathLike[str]
InfoLike: TypeAlias = Union["Info", FileName]
# None stands for the identity.
TransLike: TypeAlias = Union["Transform", FileName, None]
SourcesLike: TypeAlias = Union["SourceSpaces", FileName]
ImageLike: TypeAlias = Union["SpatialImage", FileName]
# A surface as MNE keeps it: "rr", "tris" and, in a BEM, "id" and "sigma".
MneSurface: TypeAlias = dict[str, Any]
BemLike: TypeAlias = Union["ConductorModel", Sequence[MneSurface], FileName]
# The tuple holds vertices and triangles.
SurfaceLike: TypeAlias = Union[
    "PolyData", Mapping[str, Any], tuple[ArrayLike, ArrayLike], FileName
]
# The tuple holds vertices, cells and labels.
MeshLike: TypeAlias = Union[
    "Mesh", "UnstructuredGrid", tuple[ArrayLike, ArrayLike, ArrayLike], FileName
]
Verbose: TypeAlias = bool | str | int | None
