"""A start in another frame is named, with the change that mends it."""

from functools import cache

import numpy as np
import pytest

import lfopt
from lfopt.errors import InputError
from lfopt.lumigraph import open_backend
from lfopt.meshing.plane import flat_mesh, lattice_faces
from lfopt.proxy import FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.recipes import choose_recipe
from lfopt.scene import Mesh
from lfopt.synthetic import synthetic_field

RIGS = ["forward", *(pytest.param(rig, marks=pytest.mark.slow) for rig in ("orbit", "grid"))]
Y_UP_TO_Z_UP = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])


@cache
def scene(rig):
    """A field, and the surface that its first view sees."""
    field = synthetic_field("still-life", rig, 64, 9 if rig == "grid" else 12, cutouts=rig == "orbit")
    camera, depth = field.views[0].camera, field.true_depth["view000"]()
    depths, pixels = depth[::2, ::2].ravel(), camera.pixel_centres()[::2, ::2].reshape(-1, 2)
    finite = np.isfinite(depths)
    mesh = Mesh(camera.unproject(pixels, np.where(finite, depths, 1)), lattice_faces(32, 32))
    return field, mesh.with_faces(finite[mesh.faces].all(1))


def verdict(field, mesh, **settings):
    """The refusal, or the warnings."""
    try:
        start = choose_recipe(Inputs.of(field, FitSettings(iterations=0, **settings), open_backend("cpu"), mesh)).start
    except InputError as error:
        return str(error)
    return " ".join(start.surface(None, lambda *_: None).warnings)


def undone(mesh, matrix):
    return Mesh(mesh.vertices @ np.linalg.inv(matrix).T, mesh.faces)


@pytest.mark.slow
@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (Y_UP_TO_Z_UP, "(x, -z, y), as from y up to z up"),
        (Y_UP_TO_Z_UP.T, "(x, z, -y), as from z up to y up"),
        (np.diag([1, -1, -1]), "(x, -y, -z), as between OpenGL's"),
        (np.eye(3)[[1, 2, 0]], "(y, z, x)."),
        (np.eye(3) / 1000, "scaled by 0.001"),
    ],
)
def test_the_change_that_fits_is_named(rig, matrix, words):
    field, mesh = scene(rig)
    assert words in verdict(field, undone(mesh, matrix))


def test_the_paper_preset_names_it_too():
    field, mesh = scene("forward")
    assert "(x, -z, y)" in verdict(field, undone(mesh, Y_UP_TO_Z_UP), preset="paper")
    assert not verdict(field, mesh, preset="paper")


@pytest.mark.parametrize("rig", RIGS)
def test_a_right_start_gets_no_warning_even_if_it_is_crude_or_partial(rig):
    field, mesh = scene(rig)
    flat = flat_mesh(field.views[0].camera, 4.0, 4)
    for start in (mesh, mesh.with_faces(np.arange(len(mesh.faces)) < len(mesh.faces) / 2), flat):
        assert "It fits if" not in verdict(field, start)


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("middlebury-templeRing", "temple-hull"),
        ("nerf-chair", "chair-hull"),
        ("colmap-lund-door", "door-sheet"),
        ("strecha-fountain", "fountain-openmvs"),
    ],
)
def test_real_starts_pass_and_their_exports_with_y_up_do_not(data, name, start):
    field, mesh = lfopt.load(data / name, downscale=3), lfopt.read_mesh(data / f"starts/{start}.ply")
    assert not verdict(field, mesh, keep_topology=True)
    assert "(x, -z, y)" in verdict(field, undone(mesh, Y_UP_TO_Z_UP), keep_topology=True)
