"""What the live viewer needs: photographs, cameras, meshes and the renderer's constants."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from lfopt.export.arrangement import Arrangement, find_arrangement, spread
from lfopt.export.stills import fitted_size, shrunk
from lfopt.lumigraph import Blend, SoftBlend, blends, exposure, own_depths, renderer, source_choice, weights
from lfopt.meshing.decimation import decimate
from lfopt.meshing.half_edges import manifold_mesh
from lfopt.report import pictures
from lfopt.report.colours import EMPTY, Scale
from lfopt.report.embedding import packed_levels, packed_triples, photo_uris
from lfopt.scene import Camera, Mesh, View, nearest_cameras
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

LONGEST_SIDE = 1280  # pixels of a photograph; as large as the page's other pictures
PIXEL_BUDGET = 22_000_000  # holds a 9 × 9 grid of 512²
FEWEST_PHOTOS = 36  # below this many, photographs shrink rather than drop out
MOST_PHOTOS = 128  # each is decoded and held on the GPU when the page opens
MOST_BLENDED = 30  # WebGL2 promises uniforms for no more
OWN_DEPTHS_SHARE = 0.5  # of the budget; own depths that need more would cost the photographs too much, and are left out
MOST_FACES = 400_000  # a larger mesh is simplified, to bound the page's size and the time of a frame
POSITION_STEP = 2.0**-16  # of the scene's distance: a sixtieth of a pixel at a focal length of 1000
FARTHEST_STEP = 2**29  # in steps; the difference of two, with its sign bit, still fits 32 bits
BEYOND_CAMERAS = 1.25  # how far the viewer may turn, over the angle that the cameras span
LEAST_REACH, MOST_REACH = math.radians(5), math.radians(60)  # so that it always moves, but not behind the scene

# By module, the constants that the scripts and shaders share with the library.
PLAIN_CONSTANTS = {weights: "COINCIDENT FLOOR FEATHER LEAST_ALPHA OCCLUSION_BEGINS OCCLUSION_ENDS HIDDEN_WEIGHT"}
SOFT_CONSTANTS = {
    blends: "LAYER_RADIUS LEAST_PARALLAX OVERHANG LEAST_ANGLE SPREAD_RIDGE LEAST_FACTOR LEAST_SEEN HIDDEN_TRUST "
    "ENOUGH_TRUST DOUBT SKY_PARALLAX SKY_BAND SKY_HIDDEN SKY_FILL SKY_DIP SKY_MARGIN BLOWN_OUT HALO FULL_TRUST_FADE",
    source_choice: "PROBES RUNNERS_UP FADE ROUNDS PROBE_FEATHER PROBE_HIDDEN_BY EMPTY_PROBE LEVELLING "
    "STEADY_LEVELLING STEADY_ROUNDS",
    exposure: "THUMBNAIL_SIDE DARK CLIPPED OUTLIER REWEIGHTINGS PRIOR EVENING",
    renderer: "SOLID",
}
OWN_DEPTH_CONSTANTS = {own_depths: "WIDENING FARTHEST_OFFSET QUORUM ABSTAINING"}
PICTURE_CONSTANTS = {pictures: "CLAY WIRE LIGHT AMBIENT HEADLIGHT KEY_LIGHT"}


@dataclass(frozen=True, eq=False)
class ViewerScene:
    """A light field and its proxies.

    Attributes:
        views: Every view. The viewer can stand at each.
        held_out: The names of the views whose photographs stay out of the viewer.
        reference: The name of the view whose depth sets the scale.
        meshes: The proxies by stage, `after` among them.
        background: The grey level that a soft blend lays cut-outs on.
        own: The views' own depths, which go with the mesh `after`.
    """

    views: Sequence[View]
    held_out: Sequence[str]
    reference: str
    meshes: Mapping[str, Mesh]
    blend: Blend
    background: int | None = None
    own: own_depths.OwnDepths | None = None

    def camera(self, name: str) -> Camera:
        return next(view.camera for view in self.views if view.name == name)


def viewer_data(scene: ViewerScene, start: str, depths: Scale, budget: int) -> tuple[dict[str, Any], list[str]]:
    """The viewer's JSON, of about `budget` characters at most, and a sentence on each thing reduced to fit.

    Lengths are in units of the scene's distance, from the start's pivot, so that float32 holds them.
    """
    cameras = [view.camera for view in scene.views]
    arrangement = find_arrangement(cameras, scene.camera(scene.reference), scene.meshes["after"])
    origin = arrangement.pivot(scene.camera(start))
    packed = thread_map(lambda mesh: _packed_mesh(mesh, origin, arrangement.distance), scene.meshes.values())
    budget -= sum(len(text) for mesh in packed for text in mesh.values())

    fitted = [view for view in scene.views if view.name not in scene.held_out]
    sources, longest = _choose_sources(fitted, scene.camera(start), scene.blend.sources)
    own = {view.name: _packed_own(scene.own[view.name], arrangement.distance) for view in sources} if scene.own else {}
    if (length := sum(len(each["levels"]) for each in own.values())) > OWN_DEPTHS_SHARE * budget:
        own, length = {}, 0
    images = thread_map(partial(_pixels, longest=longest), sources)
    uris, longest = photo_uris(images, longest, budget - length)
    photos = {view.name: photo for view, photo in zip(sources, uris, strict=True)}
    data = {
        "views": [
            {"name": view.name, "heldOut": view.name in scene.held_out, "photo": photos.get(view.name)}
            | {"own": own.get(view.name)}
            | _placed(view.camera, longest, arrangement, origin)
            for view in scene.views
        ],
        "start": [view.name for view in scene.views].index(start),
        "meshes": dict(zip(scene.meshes, packed, strict=True)),
        "ownFocal": own_depths.mean_focal(fitted, scene.own) if scene.own and own else None,
        "positionStep": POSITION_STEP,
        "up": arrangement.up.tolist(),
        "reach": None if arrangement.hub is not None else _reach(cameras, scene.camera(start), arrangement),
        "blend": {
            "sources": min(scene.blend.sources, MOST_BLENDED),
            "occlusion": scene.blend.occlusion,
            "fill": scene.blend.fill,
            "soft": isinstance(scene.blend, SoftBlend),
            "cutouts": isinstance(scene.blend, SoftBlend) and scene.blend.cutouts,
            "steady": isinstance(scene.blend, SoftBlend) and scene.blend.steady,
            "zenith": scene.blend.zenith if isinstance(scene.blend, SoftBlend) else None,
        },
        "constants": _constants(scene, depths, arrangement.distance),
        "depthRamp": depths.ramp,
    }
    notes = _reductions(scene, len(sources), len(fitted), longest)
    return data, notes + (["It leaves out the photographs' own depths."] if scene.own and not own else [])


def _constants(scene: ViewerScene, depths: Scale, distance: float) -> dict[str, Any]:
    """What the shaders know by name."""
    soft = isinstance(scene.blend, SoftBlend)
    shared = (SOFT_CONSTANTS if soft else PLAIN_CONSTANTS) | OWN_DEPTH_CONSTANTS | PICTURE_CONSTANTS
    switches = "sources", "occlusion", "fill", "cutouts", "zenith", "steady"
    return (
        {name: getattr(module, name) for module, names in shared.items() for name in names.split()}
        | {name.upper(): value for name, value in asdict(scene.blend).items() if name not in switches}
        | {"EMPTY": EMPTY, "RAMP_BEGINS": distance / depths.first, "RAMP_ENDS": distance / depths.last}
        | {"BACKGROUND": -1 if scene.background is None else scene.background}
    )


def _reductions(scene: ViewerScene, kept: int, fitted: int, longest: float) -> list[str]:
    notes = []
    if kept < fitted:
        notes.append(f"It holds {kept} of the {fitted} fitted photographs.")
    if any(max(view.camera.width, view.camera.height) > longest for view in scene.views):
        notes.append(f"Its photographs are reduced to {round(longest)} pixels on the longer side.")
    if scene.blend.sources > MOST_BLENDED:
        notes.append(f"It blends {MOST_BLENDED} views at a time, where the run blends {scene.blend.sources}.")
    if any(len(mesh.faces) > MOST_FACES for mesh in scene.meshes.values()):
        notes.append(f"Its meshes are simplified to {MOST_FACES:,} triangles.")
    return notes


def _choose_sources(fitted: Sequence[View], start: Camera, blended: int) -> tuple[list[View], float]:
    """The views that the start blends and an even spread of the others, and the longer side that they may have."""
    cameras = [view.camera for view in fitted]
    largest = max(cameras, key=lambda camera: camera.width * camera.height)
    width, height = fitted_size(largest.width, largest.height, LONGEST_SIDE)
    count = min(len(fitted), MOST_PHOTOS, max(FEWEST_PHOTOS, PIXEL_BUDGET // (width * height)))
    chosen = farthest_views(cameras, nearest_cameras(start, cameras, min(blended, MOST_BLENDED) + 1), count)
    scale = math.sqrt(PIXEL_BUDGET / (count * width * height))
    return [fitted[index] for index in chosen], min(LONGEST_SIDE, max(width, height) * scale)


def _pixels(view: View, longest: float) -> np.ndarray:
    image = view.read()
    return shrunk(image if image.dtype == np.uint8 else view.rgba(), longest)


def _placed(camera: Camera, longest: float, arrangement: Arrangement, origin: np.ndarray) -> dict[str, Any]:
    small = camera.resized(*fitted_size(camera.width, camera.height, longest))
    return {
        "K": small.K.tolist(),
        "R": small.R.tolist(),
        "centre": ((camera.centre - origin) / arrangement.distance).tolist(),
        "pivot": ((arrangement.pivot(camera) - origin) / arrangement.distance).tolist(),
        "width": small.width,
        "height": small.height,
    }


def _reach(cameras: Sequence[Camera], start: Camera, arrangement: Arrangement) -> float:
    """The angle by which the viewer may turn from a captured view while it shows colours."""
    angle = math.atan(spread(cameras, start).max() / arrangement.distance)
    return min(max(BEYOND_CAMERAS * angle, LEAST_REACH), MOST_REACH)


def _packed_own(own: own_depths.OwnDepth, distance: float) -> dict[str, Any]:
    height, width = own.levels.shape
    return {"levels": packed_levels(own.levels), "step": own.step * distance, "width": width, "height": height}


def _packed_mesh(mesh: Mesh, origin: np.ndarray, distance: float) -> dict[str, str]:
    mesh = _simplified(Mesh((mesh.vertices - origin) / distance, mesh.faces))
    steps = np.rint(mesh.vertices / POSITION_STEP).clip(-FARTHEST_STEP, FARTHEST_STEP)
    return {"vertices": packed_triples(steps), "faces": packed_triples(mesh.faces)}


def _simplified(mesh: Mesh) -> Mesh:
    """Any mesh with at most `MOST_FACES` faces."""
    if len(mesh.faces) > MOST_FACES:
        mesh = manifold_mesh(mesh)
    while len(mesh.faces) > MOST_FACES:  # the budget counts vertices, and the faces to a vertex vary
        count = len(mesh.vertices)
        budget, metric = count * MOST_FACES // len(mesh.faces), np.tile(np.eye(3), (count, 1, 1))
        mesh = decimate(mesh, budget, metric, np.ones(count), may_intersect=True)
    return mesh
