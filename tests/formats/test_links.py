"""What is left of a symbolic link after a copy to Windows."""

import mne
import pytest
from numpy.testing import assert_allclose

from mne_fem.formats.surfaces.links import linked_surface
from mne_fem.formats.surfaces.loading import load_surfaces
from tests.blobs import ball

STUBS = {
    "git": lambda to: to.encode(),
    "archiver": lambda to: f".\\{to}\r\n".encode(),
    "cygwin": lambda to: b"!<symlink>" + f"{to}\0".encode("utf-16"),
    "interix": lambda to: b"IntxLNK\1" + to.encode("utf-16-le"),
    "samba": lambda to: f"XSym\n0010\n{32 * 'a'}\n{to}\n".ljust(1067).encode(),
}


@pytest.mark.parametrize("stub", STUBS.values(), ids=STUBS)
def test_a_stub_leads_to_its_target(tmp_path, stub):
    vertices, triangles = ball(50, 20)
    mne.write_surface(target := tmp_path / "lh.pial.T1", vertices, triangles)
    (link := tmp_path / "lh.pial").write_bytes(stub(target.name))
    assert linked_surface([link, target]) == link
    assert_allclose(1e3 * load_surfaces(link, "mm")[0].vertices, vertices, atol=1e-4)
    target.unlink()
    assert linked_surface([target]) is None
    with pytest.raises(ValueError, match="lh.pial is no surface"):
        linked_surface([link, target])


def test_a_damaged_file_does_not_give_way_to_another(tmp_path):
    mne.write_surface(other := tmp_path / "lh.pial.T1", *ball(50, 20))
    (damaged := tmp_path / "lh.pial").write_bytes(bytes(range(128, 255)))
    with pytest.raises(ValueError, match="lh.pial is no surface"):
        linked_surface([damaged, other])
    damaged.write_bytes(b"")
    with pytest.warns(RuntimeWarning, match="is empty.*Using lh.pial.T1"):
        assert linked_surface([damaged, other]) == other
