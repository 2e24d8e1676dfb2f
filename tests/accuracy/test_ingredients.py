"""The plane springs, the fairing and the remeshing, each on a capture that needs it, against true depth.

Each bound lies about midway, by ratio, between what a fit reaches with the ingredient and without it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from lfopt.lumigraph import rasterize
from lfopt.meshing.plane import lattice_faces
from lfopt.meshing.surface import SurfaceOptions
from lfopt.scene import Mesh
from lfopt.stereo.completion import CompletionOptions
from tests.accuracy.captures import capture
from tests.accuracy.test_accuracy import changed, faults, fitted


def median_error(field, mesh):
    """In per cent."""
    return faults(field, mesh).median_error


def bulge(field, mesh):
    """The median error in per cent of a scene that is one plane, after the shift and turn of it that fit best."""
    view = field.views[0]
    inverse_depth, truth = rasterize(mesh, view.camera).inverse_depth, 1 / field.true_depth[view.name]()
    y, x = np.nonzero(inverse_depth)
    errors, plane = (inverse_depth - truth)[y, x], np.column_stack([x, y, np.ones(len(x))])
    return 100 * np.median(np.abs(errors - plane @ np.linalg.lstsq(plane, errors)[0]) / truth[y, x])


def normals(camera, depth):
    """Those of a depth map, from each pixel's neighbours to the right and below."""
    points = camera.unproject(camera.pixel_centres().reshape(-1, 2), depth.ravel()).reshape(*depth.shape, 3)
    across = np.cross(np.diff(points, axis=1)[:-1], np.diff(points, axis=0)[:, :-1])
    return across / np.linalg.norm(across, axis=-1, keepdims=True)


def tilt(field, mesh):
    """The degrees within which nine in ten of the covered pixels have their true normals."""
    cosines = []
    for view in field.views:
        inverse_depth = rasterize(mesh, view.camera).inverse_depth
        ours = normals(view.camera, 1 / np.where(inverse_depth > 0, inverse_depth, np.nan))
        cosines.append(np.sum(ours * normals(view.camera, field.true_depth[view.name]()), axis=-1))
    return np.degrees(np.arccos(np.nanquantile(cosines, 0.1)))


def lopsided_plane(camera, side):
    """A flat start whose vertices crowd into one corner, outside the picture for the most part."""
    steps = (1.3 * np.linspace(0, 1, side) ** 9 - 0.15) * camera.width
    pixels = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    return Mesh(camera.unproject(pixels, 4.0), lattice_faces(side, side))


class Case(NamedTuple):
    """`arguments` are those of `fitted`, and `without` are the further ones that switch the ingredient off."""

    capture: str
    measure: Callable
    bound: float
    arguments: dict
    without: dict

    def measured(self, **more):
        field = capture(self.capture)
        return self.measure(field, fitted(field, **self.arguments | more))


NO_SPRINGS = {"options": changed("rounds", flatness=0)}
# With planes, a noisy plane is flat before it is faired.
NO_PLANES = {"iterations": 0, "options": changed("stereo", completion=CompletionOptions(planes=False))}
NO_FAIRING = {"options": replace(NO_PLANES["options"], surface=SurfaceOptions(fairing=0))}
NO_DECIMATION = {"options": changed("rounds", turnover=0)}
NO_REMESHING = {"keep_topology": True}
# The start has all the budget, so it gains a vertex only where it has lost one.
LOPSIDED = {"start": lopsided_plane(capture("relief").views[0].camera, 16), "max_vertices": 16**2}
CASES = {
    "springs flatten a wall": Case("plain-wall", bulge, 0.013, {}, NO_SPRINGS),
    "fairing smooths the start": Case("noisy-plane", tilt, 13, NO_PLANES, NO_FAIRING),
    "planes flatten the start": Case("noisy-plane", tilt, 1.1, {"iterations": 0}, NO_PLANES),
    "subdivision adds vertices": Case("relief", median_error, 0.18, {"grid": 4, "max_vertices": 256}, NO_REMESHING),
    "decimation frees vertices": Case("relief", median_error, 0.18, LOPSIDED, NO_DECIMATION),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES.values(), ids=CASES.keys())
def test_the_bound_holds_with_the_ingredient(case):
    assert case.measured() < case.bound


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES.values(), ids=CASES.keys())
def test_the_bound_breaks_without_it(case):
    assert case.measured(**case.without) > case.bound
