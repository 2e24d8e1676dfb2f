"""The sensor term, against closed forms and finite differences, and in fits of a wall with a blank dish."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import lfopt
from lfopt.api.optimize import fit_proxy
from lfopt.lumigraph import open_backend, rasterize
from lfopt.meshing.plane import lattice_faces
from lfopt.proxy import FitSettings, StageOptions
from lfopt.proxy.inputs import CaptureImages, Inputs
from lfopt.proxy.options import RoundOptions
from lfopt.proxy.problem import MeshProblem
from lfopt.proxy.recipes import choose_recipe
from lfopt.proxy.state import FitState
from lfopt.proxy.terms.sensor import OUTLIER, Readings, SensorTerm
from lfopt.proxy.unknowns import Unknowns
from lfopt.scene import Camera, Mesh
from lfopt.scene.sensor_depth import HIGH, LOW, MEDIUM, SensorDepth
from scripts.bench.problems.lidar import with_lidar
from tests.formats.capture import pinhole
from tests.stereo.test_sensor import CAMERAS, MIDDLE, changed, wall, wall_depth

CPU, SIDE = open_backend("cpu"), 25
FRONTAL = Camera(pinhole(64, 48), np.eye(3), np.zeros(3), 64, 48)


def sheet(dish=0.4, half_width=3.0):
    x, y = np.meshgrid(*[np.linspace(-half_width, half_width, SIDE)] * 2)
    z = 3 + dish * (1 - (x**2 + y**2) / 0.9**2).clip(0) ** 2
    return Mesh(np.stack([x, y, z], -1).reshape(-1, 3), lattice_faces(SIDE, SIDE))


def term_of(mesh, depths, error=0.01):
    """`depths` are maps by their cameras."""
    ones = np.ones(64 * 48)
    pixels = np.arange(len(ones), dtype=np.int32)
    views = [Readings(camera, 30.0, pixels, 1 / each.ravel(), error * ones, ones, ones < 0) for camera, each in depths]
    return SensorTerm(CPU, views, mesh, [rasterize(mesh, view.camera) for view in views])


def inputs_of(field, given, options=None, backend=CPU, **settings):
    return Inputs.of(replace(field, depth_range=(2.5, 4)), FitSettings(**settings), backend, given, options)


def round_of(field, mesh, **arguments):
    return choose_recipe(inputs_of(field, mesh, **arguments)).set_up(FitState.starting_at(mesh))


def dish_error(mesh):
    return np.abs(1 / rasterize(mesh, CAMERAS[0]).inverse_depth - wall_depth(CAMERAS[0]))[MIDDLE].mean()


@pytest.mark.parametrize(("depth", "gap"), [(3.0, 0.0), (2.5, 20 / 3), (1.0, OUTLIER)])
def test_the_cost_is_cauchys_loss_up_to_its_cut_off(depth, gap):
    term = term_of(sheet(0), [(FRONTAL, np.full((48, 64), depth))])
    assert term.cost(sheet(0)) == pytest.approx(64 * 48 * np.log1p(gap**2) / 2, rel=1e-5, abs=1e-4)


def test_uncovering_a_reading_gains_nothing_and_covering_one_costs_nothing():
    depths, whole, part = [(FRONTAL, np.full((48, 64), 2.8))], sheet(0), sheet(0, half_width=0.5)
    assert term_of(whole, depths).cost(part) == pytest.approx(term_of(whole, depths).cost(whole))
    assert term_of(part, depths).cost(whole) == pytest.approx(term_of(part, depths).cost(part))


@pytest.mark.slow
def test_the_sums_and_the_rows_are_the_derivatives_of_the_cost():
    rng, mesh = np.random.default_rng(0), sheet(0.2)
    term = term_of(mesh, [(camera, wall_depth(camera) + 0.05) for camera in CAMERAS[:3]])
    unknowns = Unknowns(mesh, rng.normal(size=(SIDE**2, 3, 3)))
    problem, x = MeshProblem(unknowns, [term]), rng.normal(0, 0.005, 3 * SIDE**2)
    equations, (residuals, jacobian) = problem.linearize(x), term.rows(unknowns.at(x))
    for move in rng.normal(0, 1e-4, (3, len(x))):
        difference = (problem.cost(x + move) - problem.cost(x - move)) / 2
        assert equations.gradient @ move == pytest.approx(difference, rel=0.02)
        assert move @ equations.hessian @ move == pytest.approx(np.sum((jacobian @ move) ** 2), rel=1e-4)
    np.testing.assert_allclose(jacobian.T @ residuals, equations.gradient, rtol=1e-4, atol=1e-3)


def exact(level=HIGH, scale=1.0):
    def sensed(camera):
        return SensorDepth(camera.K, scale * wall_depth(camera), np.full((48, 64), level))

    return replace(wall(), views=[replace(view, sensor_depth=partial(sensed, view.camera)) for view in wall().views])


@pytest.mark.slow
def test_a_round_has_the_term_only_if_a_sensor_is_confident_and_agrees_with_the_pictures():
    assert round_of(exact(), sheet()).sensor is not None
    for field in (wall(), exact(LOW), exact(scale=0.5), exact(scale=1.15)):
        assert round_of(field, sheet()).sensor is None


@pytest.mark.slow
def test_one_wrong_map_is_left_out_and_the_others_stay():
    field = changed(exact(), lambda sensed: replace(sensed, depth=sensed.depth * 0.8), ["v2"])
    views = [replace(view, sensor_depth=None) if view.name == "v2" else view for view in field.views]
    with_it, without = (round_of(each, sheet()).sensor for each in (field, replace(field, views=views)))
    assert with_it.cost(sheet(0)) == without.cost(sheet(0)) > 0


@pytest.mark.slow
def test_less_confidence_pulls_less():
    def stiffness(level):
        round = round_of(exact(level), sheet())
        return MeshProblem(round.unknowns, round.sensed).linearize(round.unknowns.x0).diagonal().sum()

    assert stiffness(MEDIUM) / stiffness(HIGH) == pytest.approx(0.25, abs=0.08)


@pytest.mark.slow
def test_a_bias_that_texture_reveals_is_taken_out():
    term, truth = round_of(exact(scale=1.015), sheet()).sensor, sheet()
    assert term.cost(truth) < term.cost(Mesh(truth.vertices * [1, 1, 1.015], truth.faces)) / 2


def test_each_turn_of_views_has_its_own_sensors():
    field = replace(exact(), views=[exact().views[0], *wall().views[1:]])
    images, found = CaptureImages(inputs_of(field, sheet())), []
    images.turns = 2
    for turn in range(3):
        images.of_turn(turn)
        found.append([surface is not None for surface in images.sensed()])
    assert found == [[True, False, False], [False] * 3, [True, False, False]]


@pytest.mark.slow
def test_a_given_mesh_takes_the_shape_of_a_blank_dish_and_keeps_its_pins():
    start, corners = sheet(0), [0, SIDE - 1, SIDE * 12 + 8]
    fit = partial(inputs_of, with_lidar(wall()), start, max_vertices=1000, fixed=",".join(map(str, corners)))
    without, sensed = fit_proxy(fit(options=StageOptions(rounds=RoundOptions(sensor=0)))).mesh, fit_proxy(fit()).mesh
    assert dish_error(without) > 0.2 and dish_error(sensed) < 0.05
    assert all((sensed.vertices == place).all(1).any() for place in start.vertices[corners])


@pytest.mark.slow
def test_rounds_that_only_fit_the_sensor_are_kept_and_resume_exactly():
    blank = [replace(view, read=partial(np.full, (48, 64, 3), 128, np.uint8)) for view in with_lidar(wall()).views]
    inputs, offered = inputs_of(replace(wall(), views=blank), sheet(0), max_vertices=1000), []
    fit = fit_proxy(inputs, observe=lambda progress: offered.append(progress.checkpoint and progress.checkpoint()))
    assert dish_error(fit.mesh) < 0.05
    midway = next(each for each in offered if each and each.state.round == 1 and each.solver.iteration == 1)
    np.testing.assert_array_equal(fit_proxy(inputs, midway).mesh.vertices, fit.mesh.vertices)


@pytest.mark.slow
def test_the_term_reads_neither_a_held_out_views_depth_nor_the_truth():
    def fitted(field):
        return lfopt.optimize(field, mesh=sheet(0), holdout=4, max_vertices=700, iterations=4).mesh.vertices

    field = with_lidar(wall())
    other = changed(field, lambda sensed: replace(sensed, depth=sensed.depth + 0.03), ["v0", "v4"])
    np.testing.assert_array_equal(fitted(replace(other, true_depth={})), fitted(field))
    assert not np.array_equal(fitted(wall()), fitted(field))


@pytest.mark.slow
def test_torch_gives_the_same_term():
    pytest.importorskip("torch")
    ours, theirs = (round_of(exact(), sheet(), backend=each).sensor for each in (CPU, open_backend("torch", "cpu")))
    assert theirs.cost(sheet(0.2)) == pytest.approx(ours.cost(sheet(0.2)), rel=0.01)
