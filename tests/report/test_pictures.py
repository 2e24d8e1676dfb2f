"""Scales, stills, packing and charts."""

import re

import numpy as np
import pytest
from skimage.color import rgb2lab

from lfopt.meshing.plane import flat_mesh
from lfopt.report import pictures, wording
from lfopt.report.charts import cost_chart, damping_chart
from lfopt.report.colours import DEPTH_RAMP, EMPTY, ERROR_RAMP, Scale, depth_scale, error_scale
from lfopt.report.embedding import picture_uris
from lfopt.scene import Mesh
from tests.lumigraph.twins import camera_at

CAMERA = camera_at((0.1, 0.2, 0), (0.05, 0.1, 0), focal=100, width=120, height=90)


@pytest.mark.parametrize("spacing", ["linear", "inverse", "log"])
def test_the_legends_ticks_get_the_colours_above_them(spacing):
    scale = Scale("", ERROR_RAMP, 2, 50, spacing)
    values = np.array([[*scale.ticks(len(ERROR_RAMP)), 1, 900, 7]])
    painted = scale.paint(values, values != 7)[0]
    np.testing.assert_allclose(painted, [*ERROR_RAMP, ERROR_RAMP[0], ERROR_RAMP[-1], EMPTY], atol=1)


@pytest.mark.parametrize("ramp", [DEPTH_RAMP, ERROR_RAMP])
def test_ramps_grow_lighter(ramp):
    assert (np.diff(np.array(ramp) @ [0.21, 0.72, 0.07]) > 0).all()


def test_scales_pass_over_outliers_and_holes():
    depth = np.append(np.linspace(2, 4, 997), [0, np.inf, 1e-3])[None]
    scale = depth_scale(depth)
    assert (scale.first, scale.last) == pytest.approx((4, 2), rel=0.01)
    assert tuple(pictures.depth_picture(depth, scale)[0, -2]) == EMPTY
    assert error_scale("", [np.append(np.linspace(0, 27, 999), 1e6)], least=1).last == 30


def test_colour_error_is_the_mean_over_channels_weighted_by_alpha():
    rng = np.random.default_rng(0)
    picture, photo = rng.integers(0, 256, (5, 4, 3), np.uint8), rng.integers(0, 256, (5, 4, 4), np.uint8)
    expected = np.abs(picture.astype(float) - photo[..., :3]).mean(2) * photo[..., 3] / 255
    np.testing.assert_allclose(pictures.colour_error(picture, photo), expected, rtol=1e-5)


def square_cutout():
    """A square whose left edge fades out, with litter in the colours of its transparent pixels."""
    photo = np.full((40, 40, 4), (200, 100, 60, 0), np.uint8)
    photo[10:20, 10:20, 3] = 255
    photo[10:20, 8:10, 3] = 51, 153
    return photo


@pytest.mark.parametrize("backdrop", [0, 255])
def test_spill_is_an_error_round_a_cutout_but_not_under_a_mask(backdrop):
    photo = square_cutout()
    share = np.minimum(photo[..., 3:] / 127.5, 1)
    picture = np.rint(share * photo[..., :3] + (1 - share) * backdrop).astype(np.uint8)
    assert pictures.colour_error(picture, photo, cutout=True).max() <= 1
    picture[30:, 30:] = abs(backdrop - 90)
    assert (pictures.colour_error(picture, photo, cutout=True)[30:, 30:] == 90).all()
    assert not pictures.colour_error(picture, photo)[30:, 30:].any()


def test_a_cutouts_outline_does_not_set_the_scale():
    photo = square_cutout().repeat(2, 0).repeat(2, 1)
    error = np.full((40, 40), 200, np.float32)
    error[11:19, 11:19] = 9
    assert pictures.colour_error_scale([pictures.interior(error, photo)]).last == 10
    photo[..., 3] //= 2
    assert pictures.colour_error_scale([pictures.interior(error, photo)]).last == 200


def test_empty_space_does_not_set_the_scale_of_a_small_object():
    error = np.zeros((100, 100), np.float32)
    error[:10, :10] = 27
    assert pictures.colour_error_scale([error]).last == 30


# The dichromats of Machado, Oliveira and Fernandes (2009), on linear RGB.
@pytest.mark.parametrize(
    "eye",
    [
        [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
        [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
        [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
    ],
    ids=["protan", "deutan", "tritan"],
)
def test_help_and_harm_differ_to_colour_blind_eyes(eye):
    scale = pictures.error_drop_scale([np.array([[-20.0, 20.0]])], ("harmed", "helped"))
    assert scale.ticks() == [-20, 0, 20]
    colours = scale.paint(np.array([[5.0, 10, 20], [-5, -10, -20]])) / 255
    helped, harmed = rgb2lab((colours**2.2 @ np.transpose(eye)).clip(0, 1) ** (1 / 2.2))
    assert np.linalg.norm(helped - harmed, axis=1).min() > 35


def test_a_face_is_shaded_alike_from_either_side():
    mesh = flat_mesh(CAMERA, 2, 3)
    light = pictures.AMBIENT + pictures.HEADLIGHT - pictures.KEY_LIGHT * pictures.LIGHT[2]
    for faces in (mesh.faces, mesh.faces[:, ::-1]):
        picture = pictures.shaded_picture(Mesh(mesh.vertices, faces), CAMERA)
        assert np.abs(picture - light * np.array(pictures.CLAY)).max() <= 1


def test_the_wireframe_is_dark_on_edges_only_and_dense_meshes_are_magnified():
    mesh = flat_mesh(CAMERA, 2, 3)
    darkened = pictures.wireframe_picture(mesh, CAMERA)[..., 0] < pictures.shaded_picture(mesh, CAMERA)[..., 0]
    assert darkened[:, 60].all()
    assert darkened[45].all()
    assert darkened.mean() < 0.08
    assert pictures.legible_zoom(mesh, CAMERA) == 1
    assert pictures.legible_zoom(flat_mesh(CAMERA, 2, 40), CAMERA) == 5  # triangles of 4.3 pixels


def test_even_noise_is_made_to_fit_its_budget():
    noise = list(np.random.default_rng(2).integers(0, 256, (3, 200, 300, 3), np.uint8))
    assert 10_000 < sum(map(len, picture_uris(noise, 1000, 30_000))) <= 30_000


def history(costs, level=0, first=0):
    return [{"iteration": first + i, "level": level, "cost": cost, "damping": cost} for i, cost in enumerate(costs)]


def read_off(chart, path):
    """The values of a path's points, read from the chart's own linear axis."""
    places, labels = zip(*reversed(chart.y_ticks), strict=True)
    heights = [float(y) for y in re.findall(r"[ML][\d.]+ ([\d.]+)", path)]
    return np.interp(heights, places, [float(label.replace(",", "")) for label in labels])


def test_costs_of_one_objective_are_drawn_as_they_are():
    chart = cost_chart([history([900, 500, 620]), history([900, 450])])
    assert read_off(chart, chart.paths[0])[:3] == pytest.approx([900, 500, 620], abs=0.1)
    assert read_off(chart, chart.paths[1])[:2] == pytest.approx([900, 450], abs=0.1)


def test_levels_are_separate_strokes_each_from_its_own_first_cost():
    chart = cost_chart([history([10, 5]) + history([800, 600], level=1, first=1)])
    first, second = ("M" + stroke for stroke in chart.paths[0].split("M")[1:])
    assert read_off(chart, first)[:2] == pytest.approx([100, 50])
    assert read_off(chart, second)[:2] == pytest.approx([100, 75])


def test_charts_survive_zeros_gaps_and_standstills():
    assert [label for _, label in damping_chart([history([1e-3, 0, None, 0.5])]).y_ticks] == [
        "10⁻³",
        "10⁻²",
        "10⁻¹",
        "10⁰",
    ]
    assert "nan" not in cost_chart([history([0, 0, 0])]).paths[0]
    assert cost_chart([history([3])]) is None


@pytest.mark.parametrize(
    ("value", "text"), [(0, "0"), (1234.5, "1,230"), (0.01234, "0.0123"), (1.829e7, "1.83×10⁷"), (2e-5, "2×10⁻⁵")]
)
def test_numbers(value, text):
    assert wording.number(value) == text
