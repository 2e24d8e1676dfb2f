from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from lfopt.api.optimize import fit_proxy
from lfopt.lumigraph import open_backend
from lfopt.proxy import FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.recipes.grid import is_grid
from lfopt.proxy.start import CaptureStart, GridStart
from lfopt.synthetic import synthetic_field


@cache
def scene(rig):
    return synthetic_field("relief", rig, 64, 9)


def fit(field, refine):
    return fit_proxy(
        Inputs.of(field, FitSettings(refine_cameras=refine, iterations=0, max_vertices=500), open_backend("cpu"))
    )


def slipped(field, shifts):
    """The field with some photos moved by whole pixels (down, across), and their cameras left as they were."""
    views = list(field.views)
    for index, shift in shifts.items():
        views[index] = replace(views[index], read=np.roll(views[index].read(), shift, (0, 1)).copy)
    return replace(field, views=views)


def kept_cameras(result, field):
    return [np.array_equal(result.cameras[view.name].matrix, view.camera.matrix) for view in field.views]


@pytest.mark.parametrize(("rig", "kind"), [("grid", GridStart), ("forward", CaptureStart)])
def test_good_poses_give_the_same_mesh_from_one_start(rig, kind, monkeypatch):
    field, starts, start = scene(rig), [], kind.surface
    plain = fit(field, False)
    monkeypatch.setattr(kind, "surface", lambda self, *given: starts.append(self) or start(self, *given))
    result = fit(field, True)
    assert len(starts) == 1
    assert all(kept_cameras(result, field))
    assert result.warnings == plain.warnings
    np.testing.assert_array_equal(result.mesh.vertices, plain.mesh.vertices)


def test_a_grid_with_wrong_poses_is_left_with_a_warning():
    field = slipped(scene("grid"), {0: (2, 0), 2: (0, -2), 5: (-1, 1), 7: (1, 2)})
    result = fit(field, True)
    assert not is_grid(field.with_cameras(result.cameras))
    assert "no regular grid" in result.warnings[0]
    assert len(result.targets) == 9


def test_a_grid_with_one_wrong_pose_is_kept_and_the_view_is_named():
    field = slipped(scene("grid"), {2: (2, 0)})
    result = fit(field, True)
    assert all(kept_cameras(result, field))
    assert "grid: view002." in result.warnings[0]
    np.testing.assert_array_equal(result.mesh.vertices, fit(field, False).mesh.vertices)


@pytest.mark.slow
def test_a_view_of_something_else_keeps_its_pose_and_its_warning():
    field = slipped(scene("forward"), {2: (2, 0)})
    noise = np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8)
    field = replace(field, views=[*field.views[:8], replace(field.views[8], read=noise.copy)])
    result = fit(field, True)
    assert kept_cameras(result, field) == [index != 2 for index in range(9)]
    assert "match no others, so the fit left them out: view008." in result.warnings[0]
