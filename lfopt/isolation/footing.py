"""The height at which the fitted object ends below.

The rough mesh's floor is good to a few pixels at best, and a mat or a cloth may lift the object or let it sink in.
"""

from collections.abc import Sequence

import numpy as np

from lfopt.meshing.solid.standing import face_areas
from lfopt.meshing.solid.trimming import GRAZING
from lfopt.meshing.solid.visibility import squarely_seen
from lfopt.scene import Mesh, View
from lfopt.scene.arrays import unit
from lfopt.scene.camera import project_inside
from lfopt.scene.plane import Plane
from lfopt.stereo.view_selection import farthest_views

WITNESSES = 12  # views, spread as widely as can be, that tell which faces were seen
LOWEST, FEET = 0.002, 0.02  # of the area: what may be cut off as noise, and what counts as the feet
DEEPEST = 0.04  # of the height, by which the object may sink into its floor
OVERHANG = np.radians(20)  # from the vertical; feet that turn under by more go on inwards, as a ball or a bowl does
STEPS = 24  # heights that are tried between the feet and the floor
DISSENT = 0.2  # of the views, which must show the background at a point to rule it out
RULED_OUT = 0.3  # of the points under the feet, from which the object does not reach so low


def footing(mesh: Mesh, cut_outs: Sequence[View], floor: Plane) -> Plane:
    """The `floor`, moved to the object's feet. Where those hide what is under them, the floor stays."""
    cameras = [view.camera for view in cut_outs]
    witnesses = [cameras[index] for index in farthest_views(cameras, [0], WITNESSES)]
    seen = squarely_seen(mesh, witnesses, unit(mesh.area_normals()), GRAZING)
    if not seen.any():
        return floor
    mesh = mesh.with_faces(seen)  # an unseen underside may bulge through the floor
    middles, areas = mesh.vertices[mesh.faces].mean(1), face_areas(mesh)
    heights = floor.heights(middles)
    lowest, ankles = np.quantile(heights, [LOWEST, FEET], weights=areas, method="inverted_cdf")
    if lowest <= 0:
        return Plane(floor.up, floor.level + float(max(lowest, -DEEPEST * np.ptp(heights))))
    feet, lifts = heights <= ankles, np.linspace(lowest, 0, STEPS)
    overhangs = np.average(unit(mesh.area_normals()[feet]) @ floor.up, weights=areas[feet]) < -np.sin(OVERHANG)
    if overhangs and lowest > DEEPEST * np.ptp(heights):
        return floor  # straight under an overhang there is background, however low the object reaches
    points = (middles[feet] + (lifts[:, None] - heights[feet])[..., None] * floor.up).reshape(-1, 3)
    against, in_sight = np.zeros((2, len(points)))
    for view in cut_outs:
        inside, places, _ = project_inside(view.camera, points)
        in_sight[inside] += 1
        against[inside] += view.rgba()[places[:, 1], places[:, 0], 3] == 0
    outside = np.average((against > DISSENT * in_sight).reshape(STEPS, -1), axis=1, weights=areas[feet])
    return Plane(floor.up, floor.level + float(lifts[outside > RULED_OUT].max(initial=0)))
