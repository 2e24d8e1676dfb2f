"""The default preset's meshes against true depth. When the method improves, tighten `BOUNDS`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from lfopt.api.job import Job
from lfopt.api.optimize import run_job
from lfopt.api.settings import Settings
from lfopt.lumigraph import rasterize
from lfopt.meshing.health import mesh_health
from lfopt.proxy import StageOptions
from lfopt.stereo.completion import CompletionOptions
from lfopt.stereo.patch_match import PatchMatchOptions
from tests.accuracy.captures import PUBLIC, capture
from tests.meshing.shapes import assert_oriented_manifold


class Faults(NamedTuple):
    """All in per cent, and lower is better. The first four are of inverse depth, over the pixels that have truth."""

    median_error: float
    off_by_1: float  # uncovered pixels count
    off_by_5: float
    phantoms: float  # over 5 % too near
    crossing_faces: float
    folded_edges: float


# About a quarter above what the preset reaches, and a little more where that is near zero.
# The plain wall's median varies threefold with the seed of stereo, so its bound is above the worst of four seeds.
# fmt: off
BOUNDS = {
    #                      median  off 1  off 5  phantoms  crossing  folded
    "edge-grid":    Faults(0.21,    0.45,  0.18,  0.08,     0.1,     0.1),
    "bars-grid":    Faults(0.25,    4.9,   0.87,  0.68,     0.1,     1.3),
    "edge":         Faults(0.04,    0.55,  0.5,   0.43,     0.1,     0.1),
    "bars":         Faults(0.145,   5.3,   4.4,   0.85,     0.1,     0.15),
    "plain-wall":   Faults(0.105,   0.1,   0.1,   0.1,      0.1,     0.15),
    "uneven-light": Faults(0.175,   0.6,   0.1,   0.1,      0.1,     0.15),
    "room":         Faults(0.17,    7.0,   2.1,   2.0,      0.1,     0.15),
    "orbit":        Faults(0.14,    8.3,   1.6,   0.95,     0.1,     0.15),
    "plain-floor":  Faults(0.24,    2.4,   0.7,   0.43,     0.1,     0.1),
    "cotton":       Faults(0.05,    0.83,  0.22,  0.055,    0.1,     0.26),
    "pens":         Faults(0.35,    6.7,   3.5,   2.4,      0.1,     4.6),
    "bowling":      Faults(0.25,   12.5,   4.0,   4.0,      0.1,     0.1),
}

# A stage, the option that switches an ingredient off, and a capture with the bound that must then break.
ABLATIONS = [
    ("grid_stereo", {"visibility": False},    "pens",         "phantoms"),
    ("grid_stereo", {"weighted_median": False}, "cotton",     "phantoms"),
    ("grid_stereo", {"place_contours": False}, "bars-grid",    "phantoms"),
    ("grid_stereo", {"detail": False},        "cotton",       "off_by_1"),
    ("grid_round", {"source_zoom": 1},       "bars-grid",    "off_by_1"),
    ("grid_round", {"iterations": 0},        "edge-grid",    "median_error"),
    ("stereo",      {"matching": PatchMatchOptions(slanted=False)},  "orbit",       "median_error"),
    ("stereo",      {"completion": CompletionOptions(planes=False)}, "plain-floor", "phantoms"),
    ("rounds",      {"exposure": False},      "uneven-light", "off_by_1"),
    ("rounds",      {"contours": False},      "edge",         "phantoms"),
    ("rounds",      {"stiffness": 0, "most_rounds": 4}, "uneven-light", "off_by_1"),
    ("rounds",      {"steps": 0},             "orbit",        "median_error"),
]
# fmt: on
SLOW = {"bars", "room", "plain-floor", *PUBLIC}


def fitted(field, options=None, start=None, **settings):
    return run_job(Job(Settings.from_table({"backend": "cpu", **settings}), start, field, options)).mesh


def changed(stage, **change):
    return StageOptions(**{stage: replace(getattr(StageOptions(), stage), **change)})


def faults(field, mesh):
    # A grid's proxy is one layer, made for the centre view.
    views = [field.central_view()] if field.grid else [view for view in field.views if view.name in field.true_depth]
    ratios = []
    for view in views:
        truth = field.true_depth[view.name]()
        known = np.isfinite(truth) & (truth > 0)
        ratios.append(rasterize(mesh, view.camera).inverse_depth[known] * truth[known])
    errors, health = 100 * (np.concatenate(ratios) - 1), mesh_health(mesh)
    shares = (100 * np.mean(wrong) for wrong in (np.abs(errors) > 1, np.abs(errors) > 5, errors > 5))
    return Faults(np.median(np.abs(errors)), *shares, health.crossing_percent, health.folded_percent)


def label(value):
    return "+".join(value) if isinstance(value, dict) else value


@pytest.fixture
def field(name, request):
    return capture(name, request.getfixturevalue("data") if name in PUBLIC else None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow) if name in SLOW else name for name in BOUNDS]
)
def test_the_mesh_is_within_its_bounds(name, field):
    mesh = fitted(field)
    found = faults(field, mesh)
    if not field.grid:
        assert_oriented_manifold(mesh)
        assert mesh_health(mesh).crumbs_percent <= 0.5
    print(name, *(f"{value:.3g}" for value in found))  # `pytest -s` shows what to tighten the bounds to
    rows = zip(Faults._fields, found, BOUNDS[name], strict=True)
    assert not [f"{fault} is {value:.3g}, over {bound}" for fault, value, bound in rows if not value <= bound]


@pytest.mark.slow
@pytest.mark.parametrize(("stage", "change", "name", "fault"), ABLATIONS, ids=label)
def test_the_bounds_notice_a_missing_ingredient(stage, change, name, fault, field):
    assert getattr(faults(field, fitted(field, changed(stage, **change))), fault) > getattr(BOUNDS[name], fault)
