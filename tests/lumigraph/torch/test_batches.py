"""A batch gives what the CPU gives view by view, and costs a device no more waiting than one view does."""

from dataclasses import replace

import numpy as np
import pytest

import lfopt
from lfopt.api.optimize import fit_proxy
from lfopt.lumigraph import Blend, Renderer, Shot, SoftBlend, open_backend
from lfopt.lumigraph.backend import Lattice, Weighting
from lfopt.lumigraph.torch.backend import scanline_backend
from lfopt.lumigraph.torch.workspace import GPU_MEMORY, open_workspace
from lfopt.proxy import FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.terms.photometric.term import Photometric
from lfopt.proxy.unknowns import Unknowns
from lfopt.scene import Mesh
from lfopt.stereo.posed_image import PosedImage
from scripts.bench.backends import FITS, counted, counted_step, counting_draws
from tests.lumigraph import twins
from tests.lumigraph.error_twin import MODEL
from tests.lumigraph.torch.fake_gpu import fake_gpus
from tests.lumigraph.torch.problems import as_field, relative_error, scene
from tests.meshing.shapes import joined

CPU = open_backend("cpu")
BASIS = np.random.default_rng(0).normal(size=(48, 3))


def on_cpu_with(memory):
    return scanline_backend(replace(open_workspace("cpu"), memory=memory))


def lattice_term(backend, cutouts=False, scale=1.0):
    """Lattices of four sizes with one to three sources, on a sheet with a card before it. `scale` is the unit's."""
    (cameras, images, sheet), rng = scene(1, 0.1, translucent=cutouts, shrink=0.8), np.random.default_rng(0)
    card = twins.crumpled_mesh(rng, cameras[0], 0.02, size=2, shrink=0.2)
    mesh = joined(sheet, Mesh(card.vertices * [1, 1, 0.6], card.faces))
    mesh, cameras = Mesh(mesh.vertices * scale, mesh.faces), [replace(each, t=each.t * scale) for each in cameras]
    places = [(1, 0, 0), (2, 1, 0), (2, 0, 1), (1, 0, 0)]
    small = [PosedImage(*view).lattice(*place).camera for *view, place in zip(cameras, images, places, strict=True)]
    photos, rasters = backend.upload(cameras, images), backend.rasterize(mesh, small)
    lattices, held = [], []
    for view, (target, sources) in enumerate(
        zip(backend.subsample(photos, small), ([1, 2, 3], [0], [3, 0], [1, 2]), strict=True)
    ):
        shape, tiles = (target.camera.height, target.camera.width), 2 + view
        lattices.append(Lattice(photos[view], target, np.arange(np.prod(shape)) % tiles, sources))
        weights, fallback = np.float32(
            [rng.random(shape) * (rng.random(shape) > 0.1), np.full(shape, 0.4 * (not cutouts) / scale)]
        )
        exposure = rng.uniform(0.8, 1.2, (len(sources), 3)), rng.integers(-20, 20, (len(sources), tiles, 3)) / 2
        weights, fallback, *exposure = map(backend.from_numpy, (weights, fallback, *exposure))
        held.append(
            Weighting(
                weights, fallback, 50.0 * view, *exposure, 0.05 / scale, 900 * scale**2, 500 * scale**2, 0.1 / scale
            )
        )
    comparison = backend.rendering_error(lattices, rasters, replace(MODEL, cutouts=cutouts)).weighted(held, True)
    return Photometric(backend, comparison, mesh, rasters, 0.02 * scale, central=True), mesh


def answers(term, mesh):
    """All that a fit asks of the term, at a mesh that is not the start."""
    moved = Mesh(mesh.vertices * 1.02, mesh.faces)
    at = Unknowns(moved, np.broadcast_to(np.eye(3), (len(mesh.vertices), 3, 3))).at(np.zeros(mesh.vertices.size))
    equations, rows = term.central_equations(at), term.rows(at)
    costs = np.array([term.cost(moved), *term.sampled_costs(moved, slice(1, None, 2))])
    faces, contours, gains = term.derivatives(moved)
    return {
        "costs": costs,
        "residuals": rows.residuals,
        "slopes": faces[:, :3],
        "curvatures": faces[:, 3:],
        "gains": gains,
        "contours' slopes": contours[:, :3],
        "contours' curvatures": contours[:, 3:],
        "J": rows.jacobian.toarray(),
        "JᵀJ": equations.hessian.toarray(),
        "Jᵀr": equations.gradient,
    }


def assert_same(found, expected, tolerance=2e-3):
    errors = {name: relative_error(found[name], expected[name]) for name in expected}
    assert not {name: error for name, error in errors.items() if not error < tolerance}


@pytest.mark.parametrize("cutouts", [False, True])
def test_lattices_and_their_contours_are_the_cpus(backend, cutouts):
    found, expected = (answers(*lattice_term(each, cutouts)) for each in (backend, CPU))
    if backend.name != "torch":  # nvdiffrast snaps a few pixels on contours, and a central difference there is large
        expected = {name: each for name, each in expected.items() if not name.startswith("J")}
    assert_same(found, expected, 2e-3 if backend.name == "torch" else 0.2)


@pytest.mark.parametrize(
    ("kind", "scale", "memory"),
    [("cuda", 1e6, GPU_MEMORY), pytest.param("mps", 1e-6, 2_000_000, marks=pytest.mark.slow)],
)
def test_lattices_keep_to_a_device_in_any_unit_and_budget(monkeypatch, kind, scale, memory):
    with fake_gpus(monkeypatch, kind):
        found = answers(*lattice_term(scanline_backend(replace(open_workspace(kind), memory=memory)), scale=scale))
    assert_same(found, answers(*lattice_term(CPU, scale=scale)))


@pytest.mark.parametrize("basis", [None, BASIS], ids=["free", "basis"])
def test_a_rendering_problem_with_targets_of_several_sizes_is_the_cpus(monkeypatch, basis):
    cameras, images, mesh = scene(2, 0.1, shrink=0.9)

    def asked(**backend):
        problem = lfopt.RenderingProblem(as_field(cameras, images), mesh, ["3", "0", "2"], basis=basis, **backend)
        x, equations = problem.x0, problem.linearize(problem.x0)
        rows = {"r": problem.residuals(x), "J": problem.jacobian(x).toarray()}
        return rows | {"JᵀJ": equations.hessian.toarray(), "Jᵀr": equations.gradient}

    expected = asked(backend="cpu")
    with fake_gpus(monkeypatch, "cuda"):
        assert_same(asked(backend="torch", device="cuda"), expected)


@pytest.mark.parametrize("name", FITS)
def test_a_step_waits_no_more_for_more_targets_and_copies_no_more_for_more_pixels(name):
    few, many, large, fine = (
        counted_step(name, on_cpu_with(GPU_MEMORY), *sizes)
        for sizes in [(4, 24, 3), (9, 24, 3), (4, 48, 3), (4, 24, 6)]
    )
    assert 0 < many["syncs"] == few["syncs"] <= 13
    assert many["draws"] == few["draws"] == (2 if FITS[name][1] == "central" else 1)
    for bytes_ in ("downloaded", "uploaded"):  # a few more pairs of vertices meet in more pixels
        assert large[bytes_] < 1.2 * few[bytes_] and fine[bytes_] > 2 * few[bytes_]


@pytest.mark.parametrize("basis", [None, BASIS], ids=["free", "basis"])
def test_a_rendering_problem_waits_no_more_for_more_targets(monkeypatch, basis):
    def waits(targets):
        (backend, draws), (cameras, images, mesh) = counting_draws(on_cpu_with(GPU_MEMORY)), scene(3)
        monkeypatch.setattr("lfopt.api.rendering_problem.open_backend", lambda *_: backend)
        problem = lfopt.RenderingProblem(as_field(cameras, images), mesh, targets, basis=basis)
        with counted() as counts:
            problem.cost(problem.x0 + 0.01)
            problem.linearize(problem.x0 + 0.01)
        return counts["syncs"], len(draws), counts["downloaded"]

    (syncs, draws, copied), one = waits(["0", "1", "2", "3"]), waits(["0"])
    assert (syncs, draws) == one[:2]
    assert copied < 4 * 44 * 33 * 4  # less than the residuals


def test_the_photographs_of_a_fit_are_uploaded_once():
    backend, uploaded = open_backend("torch", "cpu"), []
    field, upload = lfopt.synthetic_field("relief", "forward", 32, 3), backend.upload
    backend.upload = lambda cameras, images: uploaded.extend(cameras) or upload(cameras, images)
    fit = fit_proxy(Inputs.of(field, FitSettings(grid=4, iterations=4, max_vertices=30), backend))
    assert fit.history[-1].level > 0 and len(uploaded) == len(field.views)


@pytest.mark.parametrize("blend", [Blend(2), SoftBlend(2), SoftBlend(2, fill=False, cutouts=True)], ids=str)
def test_a_series_of_pictures_is_the_cpus_and_waits_as_often_as_one(blend):
    cameras, images, mesh = scene(4, 0.1, shrink=0.8)
    views, path = as_field(cameras, images).views, [twins.camera_at((x, 0.05, 0)) for x in np.linspace(-0.2, 0.2, 5)]
    shots = [Shot(cameras[0], "0"), *map(Shot, path)]

    def series(shots):
        backend, draws = counting_draws(on_cpu_with(GPU_MEMORY))
        with counted() as counts:
            return list(Renderer(views, mesh, blend, backend).render_all(shots)), (counts["syncs"], len(draws))

    assert series(shots)[1] == series(shots[:1])[1]
    shots.insert(2, Shot(cameras[2], "2"))  # of another size
    for picture, shot in zip(series(shots)[0], shots, strict=True):
        assert np.quantile(np.abs(picture - Renderer(views, mesh, blend).render(*shot)), 0.99) < 0.1
