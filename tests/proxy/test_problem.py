"""What holds for every term and recipe of the one problem."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse

from lfopt.lumigraph import open_backend
from lfopt.proxy import Checkpoint, FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.problem import MeshProblem, Rows, Term
from lfopt.proxy.recipes import choose_recipe
from lfopt.proxy.rounds import run_rounds
from lfopt.synthetic import synthetic_field

RECIPES = {"paper": ("forward", "paper"), "grid": ("grid", "default"), "photographs": ("forward", "default")}


@cache
def started(name, **settings):
    """A recipe and its first state."""
    rig, preset = RECIPES[name]
    chosen = FitSettings(preset, max_vertices=150, **settings)
    recipe = choose_recipe(Inputs.of(synthetic_field("still-life", rig, 48, 9), chosen, open_backend("cpu")))
    return recipe, recipe.start.surface(recipe.start.depth_maps(lambda *_: None), lambda *_: None)


def shaken(unknowns, seed):
    return np.random.default_rng(seed).normal(0, 0.01, len(unknowns.x0))


@pytest.mark.parametrize("name", RECIPES)
def test_each_term_adds_the_normal_equations_of_its_rows(name):
    recipe, state = started(name, jacobian="central")
    problem = recipe.set_up(state).problem
    at = problem.unknowns.at(shaken(problem.unknowns, 0))
    for term in problem.terms:
        (residuals, jacobian), equations = term.rows(at), MeshProblem(at.unknowns, [term]).linearize(at.x)
        hessian, gradient = (jacobian.T @ jacobian).toarray(), jacobian.T @ residuals
        assert hessian.any() and gradient.any()
        np.testing.assert_allclose(equations.hessian.toarray(), hessian, atol=1e-5 * hessian.max())
        np.testing.assert_allclose(equations.gradient, gradient, atol=1e-5 * np.abs(gradient).max())


@pytest.mark.parametrize("name", RECIPES)
def test_an_answer_does_not_depend_on_the_calls_before_it(name):
    recipe, state = started(name)
    fresh, used = (recipe.set_up(state).problem for _ in range(2))
    x, others = shaken(fresh.unknowns, 0), [30 * shaken(fresh.unknowns, seed) for seed in (1, 2)]
    for point in (fresh.unknowns.x0, x):
        expected, cost = fresh.linearize(point), fresh.cost(point)
        used.cost_with_derivatives(point), used.linearize(others[0]), used.cost(others[1])
        found = used.linearize(point)
        np.testing.assert_array_equal(found.gradient, expected.gradient)
        np.testing.assert_array_equal(found.hessian.toarray(), expected.hessian.toarray())
        assert used.cost(point) == pytest.approx(cost, rel=1e-6)


class Spring(Term):
    """A new term, with no more than a cost and rows. It pulls the first vertex's depth to `goal`."""

    def __init__(self, goal):
        self.goal = goal

    def cost(self, mesh):
        return (1e6 * (mesh.vertices[0, 2] - self.goal)) ** 2 / 2

    def rows(self, at):
        by_vertices = sparse.csr_array(([1e6], ([0], [2])), shape=(1, at.mesh.vertices.size))
        return Rows(1e6 * (at.mesh.vertices[:1, 2] - self.goal), at.unknowns.pull_back(by_vertices))


@pytest.mark.parametrize("name", RECIPES)
def test_a_new_term_serves_every_recipe(name):
    recipe, state = started(name, iterations=2, keep_topology=True)
    depth = state.mesh.vertices[0, 2]

    def with_spring(state):
        round = recipe.set_up(state)
        return replace(round, priors=(*round.priors, Spring(depth + 0.02)))

    fit = run_rounds(replace(recipe, set_up=with_spring), Checkpoint(state), lambda progress: None)
    assert fit.mesh.vertices[0, 2] - depth == pytest.approx(0.02, rel=0.01)
