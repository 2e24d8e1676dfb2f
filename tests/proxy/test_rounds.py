"""A round that makes things worse is undone."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from lfopt.lumigraph import open_backend
from lfopt.proxy import Checkpoint, FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.recipes import choose_recipe
from lfopt.proxy.rounds import run_rounds
from lfopt.proxy.state import FitState
from lfopt.proxy.terms.planes import PlaneSprings
from lfopt.scene import Mesh
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import true_mesh
from tests.proxy.recipes.test_default import depth_errors

FIELD = synthetic_field("relief", "forward", 64, 5)


@cache
def start():
    """The true surface, 4 % too far."""
    truth, centre = true_mesh(FIELD, 6), FIELD.views[0].camera.centre
    return Mesh(centre + 1.04 * (truth.vertices - centre), truth.faces)


def fitted(steps, spoil_round=None, spoil_remeshing=False, resume=None):
    """The fit, the mesh that each round began with, and the checkpoints."""
    settings = FitSettings(iterations=steps, keep_topology=True)
    recipe, offered = choose_recipe(Inputs.of(FIELD, settings, open_backend("cpu"), start())), []

    def set_up(state):
        round, ones = recipe.set_up(state), np.ones(len(state.mesh.vertices))
        plane = np.array([[0, 0, 1, state.mesh.vertices[:, 2].mean(), 1]])
        flattening = PlaneSprings(state.mesh, plane, ones, 1e12 * ones)
        return replace(round, priors=(flattening,)) if state.round == spoil_round else round

    def crumple_the_second(round, mesh):
        noise = np.random.default_rng(0).normal(0, 0.1, mesh.vertices.shape)
        return mesh if round.unknowns.mesh is start() else Mesh(mesh.vertices + noise, mesh.faces)

    changed = replace(recipe, set_up=set_up, remesh=crumple_the_second if spoil_remeshing else None)
    first = resume or Checkpoint(FitState.starting_at(start()))
    fit = run_rounds(changed, first, lambda now: now.checkpoint and offered.append(now.checkpoint()))
    return fit, {each.state.round: each.state.mesh for each in offered}, offered


def error(mesh):
    return np.median(depth_errors(FIELD, mesh))


@pytest.mark.parametrize("fault", [{"spoil_round": 1}, {"spoil_remeshing": True}], ids=str)
def test_a_bad_round_is_undone_and_the_good_one_before_it_is_kept(fault):
    fit, given, offered = fitted(None, **fault)
    assert given[2] is given[1] and len(given) == 3
    assert error(fit.mesh) <= error(given[1]) < 0.5 * error(start())
    for checkpoint in offered:
        np.testing.assert_array_equal(fitted(None, **fault, resume=checkpoint)[0].mesh.vertices, fit.mesh.vertices)


def test_a_bad_last_round_is_undone():
    fit, given, _ = fitted(4, spoil_round=1)
    np.testing.assert_array_equal(fit.mesh.vertices, given[1].vertices)
    assert fit.cost_after < 0.5 * fit.cost_before


def test_a_checkpoint_whose_costs_were_of_fewer_pixels_still_goes_on():
    fit, _, offered = fitted(None)
    stored = next(each for each in offered if each.state.round == 1 and each.solver)
    half = stored.solver.cost / 2
    resumed = fitted(None, resume=replace(stored, solver=replace(stored.solver, window=(half,), best_cost=half)))[0]
    np.testing.assert_allclose(resumed.mesh.vertices, fit.mesh.vertices, atol=1e-6)


def test_a_round_that_finds_no_step_ends_the_fit():
    recipe = choose_recipe(Inputs.of(FIELD, FitSettings(keep_topology=True), open_backend("cpu"), start()))

    def set_up(state):
        round = recipe.set_up(state)
        no_step = SimpleNamespace(solve=lambda equations, damping: np.full_like(damping, np.nan))
        return replace(round, linear_solver=no_step) if state.round == 1 else round

    fit = run_rounds(replace(recipe, set_up=set_up), Checkpoint(FitState.starting_at(start())), lambda now: None)
    assert [step.level for step in fit.history] == [0, 0, 0, 1] and "found none" in fit.stop
    assert error(fit.mesh) < 0.5 * error(start())
