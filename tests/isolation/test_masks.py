"""Masks, their hull and the object's feet, against shapes that are known."""

import numpy as np
import pytest
import trimesh
from scipy import ndimage

from lfopt.isolation.cut import Cut, Mask
from lfopt.isolation.footing import footing
from lfopt.isolation.hull import visual_hull
from lfopt.isolation.segmentation import Segmentation, density, depth_inside
from lfopt.lumigraph import rasterize
from lfopt.scene import LightField, Mesh
from lfopt.scene.plane import Plane
from tests.meshing.shapes import sphere
from tests.meshing.solid.objects import UP, cut_outs, ring

ROWS, COLUMNS = np.indices((80, 80))


def disc(radius, row=40, column=40):
    return np.hypot(ROWS - row, COLUMNS - column) < radius


def segmented(truth, guess, hidden=None, specks=False):
    colours = np.where((truth | specks)[..., None], (200, 60, 40), (70, 90, 110))
    if hidden is not None:
        colours[hidden] = 70, 90, 110
    rgb = (colours + np.random.default_rng(0).normal(0, 6, colours.shape)).astype(np.uint8)
    picture = Segmentation(rgb, depth_inside(guess) / 1.5, np.zeros_like(truth) if hidden is None else hidden)
    mask = picture.mask(density([picture.object_colours()]))
    return mask, picture.misfit(mask)


def test_colours_mend_a_silhouette_that_is_off():
    mask, misfit = segmented(disc(22), disc(22, 42, 38))
    assert np.count_nonzero(mask != disc(22)) < 0.01 * disc(22).sum() and misfit < 0.03


def test_a_speck_of_the_same_colour_is_left_out_and_a_hidden_part_is_kept():
    hidden = disc(22) & (abs(COLUMNS - 40) < 6)
    mask, misfit = segmented(disc(22), disc(22), hidden, specks=disc(3, 40, 67))
    assert not mask[disc(3, 40, 67)].any() and mask[hidden & disc(20)].all()
    assert misfit == pytest.approx(hidden.sum() / disc(22).sum(), abs=0.05)


def test_an_enlarged_matte_keeps_its_area_and_has_a_rim_of_one_pixel():
    matte = Mask((slice(0, 80), slice(0, 80)), disc(22)).matte(320, 320)
    assert matte.sum() == pytest.approx(16 * disc(22).sum(), rel=0.01)
    assert np.count_nonzero((matte > 0) & (matte < 1)) < 1.3 * 2 * np.pi * 88


@pytest.mark.slow
def test_the_hull_of_a_ball_outvotes_a_wrong_mask_and_ends_at_the_floor():
    ball, cameras = sphere(3, 0.5, (0, 0, 0.5)), ring((5, 40, 70), count=21)
    masks = [rasterize(ball, camera).triangle >= 0 for camera in cameras]
    masks[3] = ndimage.binary_erosion(masks[3], iterations=20)
    hull = visual_hull(cameras, masks, np.array([[-0.7, -0.7, -0.2], [0.7, 0.7, 1.2]]), Plane(UP, 0.2)).vertices
    radii = np.linalg.norm(hull - (0, 0, 0.5), axis=1)[hull[:, 2] > 0.25]
    assert hull[:, 2].min() == pytest.approx(0.2, abs=0.02) and 0.46 < radii.min() < radii.max() < 0.57


@pytest.mark.parametrize("rough_level", [-0.04, 0.03])
def test_a_can_stands_on_its_own_foot(rough_level):
    can = trimesh.creation.cylinder(0.4, 1.0, sections=24).apply_translation((0, 0, 0.5)).subdivide_to_size(0.04)
    whole = Mesh(can.vertices, can.faces)
    side = whole.with_faces(can.face_normals[:, 2] > -0.5)
    assert footing(side, cut_outs(whole, ring()), Plane(UP, rough_level)).level == pytest.approx(0, abs=0.015)


def test_a_ball_that_hides_its_foot_keeps_the_floor():
    ball = sphere(3, 0.5, (0, 0, 0.5))
    seen = ball.with_faces((ball.vertices[ball.faces, 2] > 0.03).all(1))
    assert footing(seen, cut_outs(ball, ring((50,))), Plane(UP, 0)).level == 0


def test_a_ball_whose_foot_was_not_measured_is_not_cut_short():
    ball = sphere(3, 0.5, (0, 0, 0.5))
    measured = ball.with_faces((ball.vertices[ball.faces, 2] > 0.15).all(1))
    assert footing(measured, cut_outs(ball, ring((25,))), Plane(UP, 0)).level == 0


def test_an_unseen_underside_does_not_push_the_floor_down():
    can = trimesh.creation.cylinder(0.4, 1.0, sections=24).apply_translation((0, 0, 0.5)).subdivide_to_size(0.04)
    bulging = can.vertices.copy()
    bottom = bulging[:, 2] < 1e-9
    bulging[bottom, 2] = (np.hypot(*bulging[bottom, :2].T) - 0.4) / 4
    views = cut_outs(Mesh(can.vertices, can.faces), ring((30,)))
    assert footing(Mesh(bulging, can.faces), views, Plane(UP, 0)).level == pytest.approx(0, abs=0.015)


def test_the_one_mask_that_is_off_its_mesh_is_named():
    ball, cameras = sphere(3, 0.5, (0, 0, 0.5)), ring(count=5)
    views = cut_outs(ball, cameras)
    shown = [np.roll(view.read()[..., 3] > 0, 6 if view.name == "2" else 1, axis=1) for view in views]
    masks = {view.name: Mask.of(mask, view.camera) for view, mask in zip(views, shown, strict=True)}
    assert Cut(LightField(views), masks, False).at_odds_with(ball, list(masks)) == ["2"]
