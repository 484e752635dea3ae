"""A head model and its electrodes, from a SimNIBS subject's folder."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from mne import Transform
from mne.channels import DigMontage, compute_native_head_t, make_dig_montage
from mne.transforms import apply_trans, invert_transform
from mne.utils import verbose

from .._runtime.inputs import FileName, Verbose
from ..formats.images import scanner_to_mri
from ..formats.simnibs import find_segmentation, read_cap
from ..head.model import HeadModel
from ..head.provenance import recorded
from ..head.tissue import Conductivity
from .from_mesh import make_mesh_model
from .from_volume import make_volume_model


@recorded
@verbose
def read_simnibs(
    folder: FileName,
    *,
    cap: FileName = "EEG10-10_UI_Jurak_2007",
    voxels: bool = False,
    conductivity: Mapping[str, Conductivity] | None = None,
    subject: str | None = None,
    subjects_dir: FileName | None = None,
    verbose: Verbose = None,
) -> tuple[HeadModel, DigMontage, Transform]:
    """Read the head, the electrodes and the fiducials of a SimNIBS subject.

    Parameters
    ----------
    folder : path-like
        The subject's ``m2m_*`` folder.
    cap : path-like
        The name of a table in its ``eeg_positions`` folder, or the path of one.
    voxels : bool
        Whether to mesh ``final_tissues.nii.gz`` with `make_volume_model`, and not to
        take SimNIBS's own mesh, which has millions of cells.
    conductivity : dict | None
        Values in S/m, by tissue name, that replace SimNIBS's standard ones.
    subject : str | None
        The FreeSurfer subject into whose "mri" frame the head and the electrodes are
        converted. With None, they stay in scanner RAS.
    subjects_dir : path-like | None
        The folder of FreeSurfer subjects. The default is ``SUBJECTS_DIR``.
    verbose : bool | str | int | None
        The level of MNE's logger during the call.

    Returns
    -------
    model : HeadModel
        The head.
    montage : mne.channels.DigMontage
        The electrodes and the fiducials, in the model's frame, for ``set_montage``.
    trans : mne.transforms.Transform
        From the head frame of those fiducials to the model's. It is the ``trans`` of
        a recording that has this montage.

    Examples
    --------
    A made-up folder, with a ball for a head and a cap of one electrode:

    >>> import nibabel, pathlib
    >>> pathlib.Path("m2m_ball/eeg_positions").mkdir(parents=True)
    >>> radius = 4 * np.linalg.norm(np.indices((49, 49, 49)) - 24, axis=0)
    >>> labels = np.uint8([0, 5, 7, 2])[np.digitize(radius, [90, 80, 70])]
    >>> image = nibabel.Nifti1Image(labels, np.diag([4, 4, 4, 1]))
    >>> image.to_filename("m2m_ball/final_tissues.nii.gz")
    >>> with open("m2m_ball/eeg_positions/one.csv", "w") as file:
    ...     print("Electrode,96,96,186,Cz\\nFiducial,96,186,96,Nz", file=file)
    ...     print("Fiducial,6,96,96,LPA\\nFiducial,186,96,96,RPA", file=file)
    >>> model, montage, trans = mne_fem.read_simnibs("m2m_ball", cap="one", voxels=True)
    >>> info = mne.create_info(["Cz"], 1000, "eeg").set_montage(montage)
    >>> info["chs"][0]["loc"][:3].round(3) + 0
    array([0.  , 0.  , 0.09])
    """
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is no folder. Name SimNIBS's m2m folder.")
    to_mri = scanner_to_mri(subject, subjects_dir)
    electrodes, fiducials = (
        {name: apply_trans(to_mri, point) for name, point in points.items()}
        for points in read_cap(folder, Path(cap))
    )
    montage = make_dig_montage(electrodes, **fiducials, coord_frame="mri")
    make = make_volume_model if voxels else make_mesh_model
    model = make(
        find_segmentation(folder) if voxels else folder,
        "simnibs",
        conductivity=conductivity,
        subject=subject,
        subjects_dir=subjects_dir,
    )
    return model, montage, invert_transform(compute_native_head_t(montage))
