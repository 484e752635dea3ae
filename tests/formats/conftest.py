import nibabel
import numpy as np
import pytest

from tests.matlab import VERSIONS, save


@pytest.fixture(params=VERSIONS)
def mat(request, tmp_path):
    """Save variables in a .mat file of each version."""
    return lambda **variables: save(tmp_path / "head.mat", request.param, **variables)


@pytest.fixture
def subject(tmp_path):
    """A FreeSurfer subject whose scanner RAS is its surface RAS + (5, -30, 12) mm."""
    (folder := tmp_path / "subjects" / "s" / "mri").mkdir(parents=True)
    affine = np.array([[-1, 0, 0, 7], [0, 0, 1, -32], [0, -1, 0, 14], [0, 0, 0, 1.0]])
    nibabel.MGHImage(np.zeros((4, 4, 4), "u1"), affine).to_filename(folder / "T1.mgz")
    return {"subject": "s", "subjects_dir": tmp_path / "subjects"}
