"""The gradient of the whole surface's cost, against finite differences of that cost."""

from functools import cache

import numpy as np
import pytest

from lfopt.meshing.health import mesh_health
from lfopt.meshing.plane import flat_mesh
from lfopt.scene import LightField, Mesh
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import true_mesh
from scripts.bench.problems.rounds import first_round
from tests.lumigraph.twins import camera_at
from tests.meshing.shapes import joined, sheet, sphere
from tests.proxy.painted import ball_field, marble, painted_views


def slopes(objective, moves, pixels):
    """The cost's slope along world `moves` [V, 3]: by its gradient, and by a central difference of some `pixels`."""
    step = np.linalg.solve(objective.unknowns.directions.swapaxes(1, 2), moves[..., None])[..., 0]
    step = pixels * step.ravel() / np.linalg.norm(step, axis=1).max()
    return objective.linearize(objective.unknowns.x0).gradient @ step, (
        objective.cost(step) - objective.cost(-step)
    ) / 2


@cache
def distant_relief():
    """A mesh that is about half a pixel of parallax too far, and wider than the pictures, so that it has no contour."""
    field = synthetic_field("relief", "forward", 64, 4)
    wide = synthetic_field("relief", "forward", 64, 4, height=128)
    truth, centre = true_mesh(wide, 7), field.views[0].camera.centre
    return field, Mesh(centre + (truth.vertices - centre) * 1.04, truth.faces)


@pytest.mark.parametrize("jacobian", ["ray", "central"])
@pytest.mark.parametrize("term", [{"blended": 0}, {"pairwise": 0}, {"stiffness": 2000}], ids=str)
def test_inside_the_faces(term, jacobian):
    field, mesh = distant_relief()
    objective = first_round(field, mesh, jacobian, **{"step": 0.05, "stiffness": 0} | term).problem
    x, y = mesh.vertices[:, :2].T
    for bump in (np.exp(-4 * (x**2 + y**2)), np.exp(-8 * ((x - 0.3) ** 2 + (y + 0.4) ** 2))):
        analytic, numeric = slopes(objective, np.outer(bump, [0.1, -0.1, 1]), 0.001)  # too short to uncover a pixel
        assert analytic == pytest.approx(numeric, rel=0.1)


@pytest.mark.parametrize(("jacobian", "tolerance"), [("ray", 0.1), ("central", 0.5)])
@pytest.mark.parametrize("radius", [0.93, 1.07])
def test_at_a_silhouette(radius, jacobian, tolerance):
    """Only coverage costs here. `central` differences the root of a cost that jumps, so its slope is rough."""
    field, mesh = ball_field(views=6, cutouts=True, plain=True), sphere(2, radius)
    coverage_alone = {"stiffness": 0, "pairwise": 0, "blended": 0}
    analytic, numeric = slopes(first_round(field, mesh, jacobian, **coverage_alone).problem, mesh.vertices, 0.5)
    assert np.sign(numeric) == np.sign(radius - 1)
    assert analytic == pytest.approx(numeric, rel=tolerance)
    assert slopes(first_round(field, mesh, contours=False, **coverage_alone).problem, mesh.vertices, 0.5)[0] == 0


@pytest.mark.parametrize("width", [0.33, 0.47])
def test_at_an_occluding_edge(width):
    """A card of the wrong size grows within its own plane, which changes no depth inside a face."""

    def card_before_wall(centre, rays):
        on_card, on_wall = (centre + rays * (depth / rays[..., 2:]) for depth in (2, 4))
        return np.where(np.abs(on_card[..., :2]).max(-1, keepdims=True) < 0.4, marble(8 * on_card), marble(4 * on_wall))

    places = [(0, 0, 0), (0.2, 0.03, 0), (-0.2, -0.05, 0), (0.04, 0.2, 0), (-0.03, -0.2, 0)]
    cameras = [camera_at(place, (0, 0, 0.2), 90, 72, 72) for place in places]
    field = LightField(painted_views(cameras, card_before_wall), depth_range=(1, 5))
    card = Mesh(sheet(4).vertices * width + [0, 0, 2], sheet(4).faces)
    mesh = joined(card, flat_mesh(camera_at((0, 0, 0), focal=15), 4.0, 2))
    growth = mesh.vertices * [1, 1, 0] * (mesh.vertices[:, 2:] < 3)
    analytic, numeric = slopes(first_round(field, mesh, stiffness=0).problem, growth, 1.0)
    assert np.sign(numeric) == np.sign(width - 0.4)
    assert analytic == pytest.approx(numeric, rel=0.3)
    blind = first_round(field, mesh, stiffness=0, contours=False).problem
    assert abs(slopes(blind, growth, 1.0)[0]) < 0.1 * abs(numeric)


def test_a_wild_step_is_cut_to_one_that_tangles_nothing():
    mesh = joined(sphere(2), sphere(2, 0.95))
    objective = first_round(ball_field(views=6), mesh).problem
    step = np.random.default_rng(0).normal(0, 3, mesh.vertices.size)
    x = objective.limit_step(objective.unknowns.x0, step)
    assert mesh_health(objective.mesh_at(step)).crossing_percent > 10
    assert x.any()
    assert mesh_health(objective.mesh_at(x)) == mesh_health(mesh)
