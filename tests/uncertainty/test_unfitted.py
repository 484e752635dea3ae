"""Errors and derivatives in heads whose tissues cut through the cells."""

from unittest.mock import patch

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import mne_fem
from mne_fem.core.conduction import conductor_of
from mne_fem.head.head import head_of
from mne_fem.uncertainty.scaling import scaled_head
from mne_fem.validation import layouts
from tests.folded_heads import (
    LABELS,
    RADII,
    folded_info,
    folded_model,
    folded_sources,
    gain_of,
    in_shell,
    sphere_errors,
    sphere_image,
    sphere_sensors,
)
from tests.real_data import IDENTITY, errors
from tests.uncertainty.test_estimate import assert_honest

POINTS = in_shell(RADII[:2].mean(), 100)


@pytest.mark.parametrize("options", [{"resolution": 3}, {"node_shift": "fit"}], ids=str)
def test_a_head_from_voxels_is_judged_honestly_and_can_be_made_better(
    options, tmp_path
):
    mne_fem.make_volume_model(sphere_image(), LABELS, **options).save(tmp_path / "a.h5")
    model, info = mne_fem.read_model(tmp_path / "a.h5"), sphere_sensors(RADII[-1])[0]
    src, true = layouts.point_sources(POINTS), sphere_errors(model, points=POINTS)
    estimate = mne_fem.estimate_error(info, IDENTITY, src, model)
    assert_honest(estimate, {kind.lower(): 100 * e for kind, e in true.items()})
    target = 0.8 * max(estimate.median.values())
    better = estimate.advise(target, statistic="median").model
    after = sphere_errors(better, points=POINTS)
    assert 100 * np.median(list(after.values()), axis=1).max() < target


def test_a_cortex_from_surfaces_is_advised_a_resolution():
    job = folded_info(), IDENTITY, layouts.point_sources(folded_sources())
    estimate = mne_fem.estimate_error(*job, folded_model(4.0))
    true = errors(job[0], gain_of(folded_model(4.0)), gain_of(folded_model(1.5)))
    assert_honest(estimate, {kind.lower(): 100 * e for kind, e in true.items()})
    advice = estimate.advise(max(estimate.p95.values()) / 2)
    assert 1.5 < advice.resolution < 3 and advice.refine == 1
    with pytest.raises(ValueError, match="Make it again.*resolution="):
        advice.model  # noqa: B018


def test_derivatives_agree_with_differences_and_obey_the_scaling_law():
    model, info = folded_model(4.0), folded_info()
    src = layouts.point_sources(folded_sources())
    found = mne_fem.make_conductivity_jacobian(info, IDENTITY, src, model)
    found = {name: forward["sol"]["data"] for name, forward in found.items()}
    with patch("mne_fem.core.stopping._RTOL", 1e-6):
        up, down = (
            gain_of(model.with_conductivity({"csf": 1.79 * np.exp(step)}))
            for step in (0.05, -0.05)
        )
        plain = gain_of(model)
    change = errors(info, found["csf"], (up - down) / 0.1)
    assert np.max(list(change.values())) < 0.01
    eeg = np.array(info.get_channel_types())[:, None] == "eeg"
    rest = errors(info, sum(found.values()) + (1 + eeg) * plain, plain)
    assert np.max(list(rest.values())) < 2e-3


def test_a_head_with_other_conductivities_keeps_only_laminates_that_are_alike():
    tissues = dict(LABELS)
    image = sphere_image()
    labels = np.asarray(image.dataobj).copy()
    skull = next(k for k, tissue in tissues.items() if tissue.name == "skull")
    labels[ndimage.binary_erosion(labels == skull)] = 9
    tissues[9] = mne_fem.Tissue("spongy bone", 2 * tissues[skull].conductivity)
    image = nibabel.Nifti1Image(labels, image.affine)
    head = head_of(mne_fem.make_volume_model(image, tissues, resolution=5))
    assert len(head.maps) == 2
    like = head, conductor_of(head)
    for tissue in head.tissues:
        other = scaled_head(head, {tissue.name: 1.3}, keep_sources=True)
        kept, fresh = conductor_of(other, like), conductor_of(other)
        np.testing.assert_allclose(kept.tensors, fresh.tensors, 1e-6, 1e-9)
        assert not np.allclose(kept.tensors, like[1].tensors)
