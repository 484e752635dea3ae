"""The example head against the files that it is made from."""

from importlib.resources import files

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans

from mne_fem.datasets import load_fsaverage
from mne_fem.geometry.surface import Surface


def distances(surface, points):
    return Surface(surface["rr"], surface["tris"]).nearest(points).distances


@pytest.mark.parametrize("sources", ["sheet", "grid"])
def test_surfaces_and_sensors_follow_fsaverage(sources):
    info, trans, src, bem = load_fsaverage(n_vertices=300, sources=sources, spacing=15)
    scalp, inner = (
        mne.read_bem_surfaces(str(files("mne") / "data" / "fsaverage" / name))[0]
        for name in ("fsaverage-head.fif", "fsaverage-inner_skull-bem.fif")
    )
    assert distances(scalp, bem[0]["rr"]).max() < 1e-7
    assert distances(inner, bem[2]["rr"]).max() < 1e-7
    loc = np.array([channel["loc"][:3] for channel in info["chs"]])
    assert distances(bem[0], apply_trans(trans, loc[306:])).max() < 1e-7
    coils = apply_trans(trans, apply_trans(info["dev_head_t"], loc[:306]))
    assert distances(scalp, coils).min() > 0.012
    assert not Surface(scalp["rr"], scalp["tris"]).contains(coils).any()
    rr = src[0]["rr"][src[0]["vertno"]]
    assert Surface(bem[2]["rr"], bem[2]["tris"]).contains(rr).all()
    # MNE checks that the surfaces are closed, nested and in its order.
    assert mne.make_bem_solution(bem)["solution"].shape == (900, 900)


def test_too_few_vertices():
    with pytest.raises(ValueError, match="at least 100"):
        load_fsaverage(n_vertices=5)
