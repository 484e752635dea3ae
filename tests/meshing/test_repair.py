import re

import numpy as np
import pytest
from mne.utils import catch_logging

from mne_fem.formats.surfaces.loading import load_surfaces
from mne_fem.geometry.surface import Surface
from mne_fem.geometry.triangles import enclosed_volume
from mne_fem.meshing.surfaces.compartments import find_compartments
from tests.blobs import ball, distances, volume


def named(**pairs):
    return [Surface(*pair, name) for name, pair in pairs.items()]


def repair(surfaces, thickness=1e-3):
    with catch_logging("info") as log:
        walls = find_compartments(surfaces, thickness).walls
    find_compartments(walls)
    return walls, log.getvalue()


def test_a_crossing_is_named_with_its_place_and_depth():
    surfaces = named(skull=ball(0.084, 2000), brain=ball(0.08, 2000, bump=0.007))
    pattern = r"brain crosses skull at \d+ vertices, by up to (.*) mm near \((.*)\) mm"
    with pytest.raises(ValueError, match=pattern) as caught:
        find_compartments(surfaces)
    depth, place = re.search(pattern, str(caught.value)).groups()
    assert float(depth) == pytest.approx(3, abs=0.15)
    np.testing.assert_allclose(np.array(place.split(","), float), [0, 0, 87], atol=3)


@pytest.mark.parametrize("thickness", [5e-4, 2e-3])
def test_outer_surfaces_give_way_locally(thickness):
    surfaces = named(
        brain=ball(0.08, 900, bump=0.009),
        skull=ball(0.084, 800),
        scalp=ball(0.088, 700),
    )
    walls, log = repair(surfaces, thickness)
    np.testing.assert_array_equal(walls[0].vertices, surfaces[0].vertices)
    for i in (1, 2):
        gaps = [
            distances(walls[a], walls[b].vertices).min()
            for a, b in ((i, i - 1), (i - 1, i))
        ]
        assert thickness <= min(gaps) < 2 * thickness
        moved = (walls[i].vertices != surfaces[i].vertices).any(axis=1)
        assert surfaces[i].vertices[moved, 2].min() > 0.07
        assert f"{walls[i].name}: moved {moved.sum()} vertices" in log


def test_coinciding_surfaces_touch_and_can_be_parted():
    surfaces = named(white=ball(0.08), pial=ball(0.08))
    with pytest.raises(ValueError, match="white touches pial"):
        find_compartments(surfaces)
    (inner, outer), _ = repair(surfaces)
    assert outer.contains(inner.vertices).all()
    assert distances(outer, inner.vertices).min() >= 1e-3


def test_surfaces_side_by_side_both_shrink():
    left, right = (ball(0.03, 500, (x, 0, 0)) for x in (-0.029, 0.029))
    surfaces = named(left=left, right=right, skull=ball(0.08))
    with pytest.raises(ValueError, match="crosses .* by up to (1.8|1.9|2) mm"):
        find_compartments(surfaces)
    walls, _ = repair(surfaces)
    assert distances(walls[0], walls[1].vertices).min() >= 1e-3
    for wall in walls[:2]:
        assert 0.99 < enclosed_volume(wall) / volume(left) < 1


def test_a_gross_misalignment_is_not_repaired():
    with pytest.raises(ValueError, match="cannot be pushed apart.*same frame"):
        repair(named(brain=ball(0.08, center=(0.03, 0, 0)), skull=ball(0.086)))


def holed(vertices, triangles):
    return vertices, triangles[(triangles != 400).all(axis=1)][1:]


def seamed(vertices, triangles):
    corners = vertices[triangles].reshape(-1, 3)
    corners += np.random.default_rng(0).normal(0, 1e-7, corners.shape)
    return corners, np.arange(len(corners)).reshape(-1, 3)


def repeated(vertices, triangles):
    return vertices, np.vstack([triangles, triangles[:3, ::-1]])


def finned(vertices, triangles):
    fin = [*triangles[9, :2], len(vertices)]
    return np.vstack([vertices, 1.1 * vertices[fin[0]]]), np.vstack([triangles, fin])


def flattened(vertices, triangles):
    a, b, c = triangles[50]
    vertices[a] = (vertices[b] + vertices[c]) / 2
    return vertices, triangles


def collapsed(vertices, triangles):
    vertices[triangles[50, 0]] = vertices[triangles[50, 1]]
    return vertices, triangles


def folded(vertices, triangles):
    a, b, _ = triangles[50]
    vertices[a] += 1.6 * (vertices[b] - vertices[a])
    vertices[a] *= 0.08 / np.linalg.norm(vertices[a])
    return vertices, triangles


@pytest.mark.parametrize(
    ("damage", "error", "report"),
    [
        (holed, "is open: it has 9 edges", "filled 2 holes"),
        (seamed, "is open", "merged 4988 duplicate vertices"),
        (repeated, "more than two triangles", "removed 3 "),
        (finned, "is open", "removed 1 "),
        (flattened, "1 degenerate", "degenerate triangles"),
        (collapsed, "2 degenerate", "degenerate triangles"),
        (folded, "crosses itself", "undo self-intersections"),
    ],
)
def test_each_fault_is_refused_or_mended(damage, error, report):
    surfaces = named(skull=damage(*ball(0.08, 1000)))
    with pytest.raises(ValueError, match=f"skull .*{error}.* near .*repair=True"):
        find_compartments(surfaces)
    (wall,), log = repair(surfaces)
    assert re.search(report, log)
    assert enclosed_volume(wall) == pytest.approx(volume(ball(0.08, 1000)), rel=1e-3)


def test_a_pinch_is_opened():
    vertices, triangles = ball(0.03, 400)
    vertices[:, 2] *= 0.05 + 0.5 * (vertices[:, :2] ** 2).sum(axis=1) / 0.03**2
    triangles[triangles == 399] = 0
    with pytest.raises(ValueError, match="pinched together at 1 vertices"):
        find_compartments(named(disc=(vertices, triangles)))
    (wall,), _ = repair(named(disc=(vertices, triangles)))
    assert len(wall.vertices) - len(wall.triangles) / 2 == 2


def test_a_wide_opening_is_not_filled():
    vertices, triangles = ball(0.09, 1000)
    open_neck = vertices, triangles[(vertices[triangles, 2] > -0.07).all(axis=1)]
    with pytest.raises(
        ValueError, match=r"scalp cannot be repaired.*hole 1\d\d mm wide"
    ):
        repair(named(scalp=open_neck))


@pytest.mark.parametrize("seed", range(20))
def test_random_damage_is_mended(seed):
    rng = np.random.default_rng(seed)
    vertices, triangles = ball(0.08, 1000)
    vertices[rng.integers(1000, size=5)] += rng.normal(0, 0.004, (5, 3))
    triangles[rng.integers(len(triangles), size=3), 0] = rng.integers(1000, size=3)
    triangles = triangles[rng.random(len(triangles)) > 0.004]
    (wall,), _ = repair(named(skull=(vertices, triangles)))
    assert enclosed_volume(wall) == pytest.approx(volume(ball(0.08, 1000)), rel=0.01)


def test_a_real_patient(data):
    folder = data / "subjects" / "sample_ecog" / "bem"
    names = ("brain", "inner_skull", "outer_skull", "outer_skin")
    surfaces = load_surfaces([folder / f"{name}.surf" for name in names], "auto")
    with pytest.raises(ValueError, match="inner_skull crosses itself.*mm from brain"):
        find_compartments(surfaces)
    walls, _ = repair(surfaces)
    assert distances(walls[1], walls[0].vertices).min() >= 1e-3
    moves = np.linalg.norm(walls[1].vertices - surfaces[1].vertices, axis=1)
    assert moves.max() < 1e-3 and np.count_nonzero(moves) < 100
