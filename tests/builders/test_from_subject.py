import mne
import numpy as np
import pytest

from mne_fem import make_subject_model, read_model
from mne_fem.meshing.cortex.aseg import CSF, GREY, classify
from tests.blobs import shells, tissue_volumes, volume

NAMES = ("inner_skull", "outer_skull", "outer_skin")


@pytest.fixture
def subjects(tmp_path):
    """A subject whose links to its watershed surfaces were lost."""
    folder = tmp_path / "zoé" / "bem" / "watershed"
    folder.mkdir(parents=True)
    for name, (vertices, triangles) in zip(NAMES, shells(), strict=True):
        path = folder / f"zoé_{name}_surface"
        mne.write_surface(path, 1e3 * vertices, triangles, file_format="freesurfer")
    return tmp_path


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (None, [0.33, 0.01, 0.43]),
        ({"skull": 0.02}, [0.33, 0.02, 0.43]),
        ((0.2,), [0.2]),
    ],
)
def test_layers_and_conductivities(subjects, given, expected):
    model = make_subject_model("zoé", subjects, conductivity=given, resolution=20)
    assert [tissue.conductivity for tissue in model.tissues] == expected
    assert model.subject == "zoé"
    enclosed = [volume(shell) for shell in shells()[: len(expected)]]
    np.testing.assert_allclose(np.cumsum(tissue_volumes(model)), enclosed, rtol=1e-6)


def test_missing_files_are_named(subjects):
    with pytest.raises(FileNotFoundError, match="no subject 'zoe'"):
        make_subject_model("zoe", subjects)
    (subjects / "new").mkdir()
    with pytest.raises(FileNotFoundError, match="no inner_skull.surf.*watershed_bem"):
        make_subject_model("new", subjects)


def test_a_fold_that_mne_accepts_is_smoothed_out(data):
    with pytest.warns(
        RuntimeWarning, match=r"inner_skull: moved \d+ vertices.*0\.\d+ mm"
    ):
        model = make_subject_model(
            "sample_ecog", data / "subjects", skull="bem", cortex=False
        )
    folder = data / "subjects" / "sample_ecog" / "bem"
    enclosed = [1e-9 * volume(mne.read_surface(folder / f"{n}.surf")) for n in NAMES]
    np.testing.assert_allclose(np.cumsum(tissue_volumes(model)), enclosed, rtol=5e-3)


def test_the_head_around_the_brain_is_not_grey():
    around = [257, 258, 165, 130, 259, 915, 511, 520, 507]
    assert (classify(np.array(around)) == CSF).all()
    assert (classify(np.array([507, 17])) == GREY).all()  # hippocampal, in FreeSurfer


def test_a_model_finds_its_subjects_dir_after_both_have_moved(
    subjects, tmp_path_factory
):
    make_subject_model("zoé", subjects, resolution=25).save(subjects / "zoé-head.h5")
    assert str(subjects).encode() not in (subjects / "zoé-head.h5").read_bytes()
    moved = subjects.rename(tmp_path_factory.mktemp("other") / "moved")
    assert read_model(moved / "zoé-head.h5").subjects_dir == moved
