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
from tests.accuracy.captures import PUBLIC, capture


class Faults(NamedTuple):
    """All in per cent, and lower is better. The first four are of inverse depth, over the pixels that have truth."""

    median_error: float
    off_by_1: float  # uncovered pixels count
    off_by_5: float
    phantoms: float  # over 5 % too near
    crossing_faces: float
    folded_edges: float


# About a fifth above what the preset reaches, and a little more where that is near zero.
# fmt: off
BOUNDS = {
    #                      median  off 1  off 5  phantoms  crossing  folded
    "edge-grid":    Faults(0.21,    0.45,  0.18,  0.08,     0.1,     0.1),
    "bars-grid":    Faults(0.25,    4.9,   0.87,  0.68,     0.1,     1.3),
    "edge":         Faults(0.07,    2.5,   1.7,   1.7,      1.0,     1.4),
    "bars":         Faults(0.14,   10.3,   6.9,   6.2,      4.4,     5.2),
    "plain-wall":   Faults(0.19,   32.0,   4.0,   1.4,      8.5,     5.8),
    "uneven-light": Faults(0.28,    2.8,   0.1,   0.1,      0.2,     0.2),
    "room":         Faults(0.31,   29.0,   8.0,   7.0,      1.5,     2.0),
    "orbit":        Faults(1.85,   88.0,  13.2,  13.2,     10.0,     8.0),  # an object in empty space is padded
    "plain-floor":  Faults(6.8,    78.0,  58.0,  26.0,     14.5,    12.5),
    "cotton":       Faults(0.05,    0.83,  0.22,  0.055,    0.1,     0.26),
    "bowling":      Faults(0.2,    12.5,   3.5,   3.0,      0.1,     1.0),
}

# A stage, the option that switches an ingredient off, and a capture with the bound that must then break.
ABLATIONS = [
    ("grid_stereo", {"visibility": False},    "cotton",       "off_by_1"),
    ("grid_stereo", {"weighted_median": False}, "cotton",     "folded_edges"),
    ("grid_stereo", {"place_outlines": False}, "bars-grid",    "phantoms"),
    ("grid_stereo", {"detail": False},        "cotton",       "off_by_1"),
    ("grid_levels", {"source_zoom": 1},       "bars-grid",    "off_by_1"),
    ("grid_levels", {"iterations": 0},        "edge-grid",    "median_error"),
    ("stereo",      {"cross_check": False},   "room",         "off_by_5"),
    ("stereo",      {"black_surround": False}, "orbit",       "crossing_faces"),
    ("levels",      {"even_shading": False},  "uneven-light", "off_by_1"),
    ("levels",      {"iterations": 0},        "plain-wall",   "median_error"),
]
# fmt: on


def faults(field, options=None):
    mesh = run_job(Job(Settings.from_table({"backend": "cpu"}), None, field, options)).mesh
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


@pytest.fixture
def field(name, request):
    return capture(name, request.getfixturevalue("data") if name in PUBLIC else None)


@pytest.mark.parametrize("name", BOUNDS)
def test_the_mesh_is_within_its_bounds(name, field):
    found = faults(field)
    print(name, *(f"{value:.3g}" for value in found))  # `pytest -s` shows what to tighten the bounds to
    rows = zip(Faults._fields, found, BOUNDS[name], strict=True)
    assert not [f"{fault} is {value:.3g}, over {bound}" for fault, value, bound in rows if not value <= bound]


@pytest.mark.parametrize(("stage", "change", "name", "fault"), ABLATIONS, ids=str)
def test_the_bounds_notice_a_missing_ingredient(stage, change, name, fault, field):
    options = StageOptions(**{stage: replace(getattr(StageOptions(), stage), **change)})
    assert getattr(faults(field, options), fault) > getattr(BOUNDS[name], fault)
