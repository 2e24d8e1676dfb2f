"""Results without a fit: the proxy is made from a synthetic scene's true depth."""

from dataclasses import replace

import numpy as np

from lfopt.api.result import Result
from lfopt.api.settings import Settings
from lfopt.lumigraph import Blend, open_backend
from lfopt.meshing.plane import flat_mesh, lattice_faces
from lfopt.proxy import Fit, Step
from lfopt.scene import Mesh
from lfopt.scene.light_field import middle_depth
from lfopt.synthetic import synthetic_field
from tests.lumigraph import bars

HISTORY = tuple(
    Step(6 * level + step, level, 4**level * (300 + 700 / (1 + step)), 10.0**-step, 0.7 * level + 0.1 * step)
    for level in range(2)
    for step in range(7)
)


def true_mesh(field, view, stride):
    """A lattice over the view's true depth, less the faces that touch empty space."""
    depth = field.true_depth[view.name]()[::stride, ::stride]
    solid = np.isfinite(depth)
    # Off the pixels' centres, where rasterisers may differ over an outline.
    points = view.camera.unproject(view.camera.pixel_centres()[::stride, ::stride] + 0.1, np.where(solid, depth, 1))
    faces = lattice_faces(*depth.shape)
    return Mesh(points.reshape(-1, 3), faces).with_faces(solid.ravel()[faces].all(1))


def made_result(field, holdout=None, stride=2, settings=None, **changes):
    fitted, held_out = field.split(holdout)
    reference = fitted.central_view()
    fit = Fit(
        mesh=true_mesh(field, reference, stride),
        initial=true_mesh(field, reference, 4 * stride),
        flat=flat_mesh(reference.camera, middle_depth(field), 8),
        reference=reference.name,
        targets=tuple(view.name for view in fitted.views),
        blend=Blend(4),
        cost_before=4000.0,
        cost_after=1600.0,
        stop="It reached the limit of 6 steps.",
        history=HISTORY,
    )
    names = tuple(view.name for view in held_out)
    return Result(
        field, replace(fit, **changes), names, settings or Settings(holdout=holdout), open_backend("cpu"), 1.3
    )


def bars_result():
    """Thin bars that only the views' own depths hold. The first view is held out."""
    views = bars.views()
    depths = {view.name: lambda: np.full((bars.HEIGHT, bars.WIDTH), bars.WALL) for view in views}
    field = replace(synthetic_field(rig="forward", size=32, views=2), views=views, true_depth=depths, points=None)
    return made_result(field, holdout=9, mesh=bars.PROXY, blend=Blend(8))
