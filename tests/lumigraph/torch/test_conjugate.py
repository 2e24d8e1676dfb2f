"""Conjugate gradients on a device, against the CPU's and a direct solve."""

import numpy as np
import pytest
import torch
from scipy import sparse

from lfopt.lumigraph import open_backend
from lfopt.lumigraph.torch.conjugate import CHECK_EVERY
from lfopt.solver import NormalEquations
from lfopt.solver.triples import TripleConjugateGradient
from scripts.bench.backends import counted
from tests.lumigraph.torch.fake_gpu import fake_gpus
from tests.lumigraph.torch.problems import relative_error

SIZE = 90
DAMPING, GUESS = np.linspace(0.5, 2, SIZE), np.linspace(-1, 1, SIZE)


def equations(scale=1.0, slope=1.0):
    rng = np.random.default_rng(0)
    jacobian = rng.normal(size=(200, SIZE)) * (rng.random((200, SIZE)) < 0.04)
    matrix = sparse.bsr_array(np.float32(scale * jacobian.T @ jacobian), blocksize=(3, 3))
    return NormalEquations(hessian=matrix, gradient=slope * rng.normal(size=SIZE))


@pytest.mark.parametrize("guess", [None, GUESS])
@pytest.mark.parametrize(("tolerance", "iterations"), [(0.1, 25), (1e-9, 4)])
def test_it_stops_where_the_cpu_does(backend, tolerance, iterations, guess):
    task = TripleConjugateGradient(tolerance, iterations), equations(), DAMPING, guess
    assert relative_error(backend.solve(*task), open_backend("cpu").solve(*task)) < 1e-5


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("scale", [1, 1e15])
def test_it_reaches_the_solution_on_the_device(monkeypatch, kind, scale):
    given = equations(scale, scale)
    expected = np.linalg.solve(given.hessian.toarray() + np.diag(scale * DAMPING), -given.gradient)
    with fake_gpus(monkeypatch, kind) as gpu:
        found = open_backend("torch", kind).solve(TripleConjugateGradient(1e-6, 99), given, scale * DAMPING, GUESS)
    assert gpu.used == {torch.device(kind, 0)} and relative_error(found, expected) < 1e-4


def test_no_slope_gives_no_step_and_no_minimum_is_refused(backend):
    solver = TripleConjugateGradient(1e-3, 25)
    assert not backend.solve(solver, equations(slope=0), DAMPING, None).any()
    with pytest.raises(np.linalg.LinAlgError):
        backend.solve(solver, equations(), -3 * DAMPING, GUESS)


def test_the_host_does_not_wait_for_each_iteration():
    backend = open_backend("torch", "cpu")
    with counted() as counts:
        backend.solve(TripleConjugateGradient(0, 2 * CHECK_EVERY), equations(), DAMPING, None)
    assert counts["syncs"] == 2
