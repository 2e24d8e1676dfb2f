"""From depth maps to the starting mesh of a capture in general position."""

from dataclasses import dataclass, field, replace

import numpy as np

from lfopt.lumigraph import Backend
from lfopt.lumigraph.cpu import CpuBackend
from lfopt.meshing.decimation import decimate
from lfopt.meshing.delaunay import spatial_order, tetrahedralize
from lfopt.meshing.fairing import faired
from lfopt.meshing.fusion import Cloud, fuse, without_overruled_pixels
from lfopt.meshing.graph_cut import cut_faces
from lfopt.meshing.half_edges import as_manifold, face_groups, twin_edges
from lfopt.meshing.health import CRUMB_FACES
from lfopt.meshing.lines_of_sight import CutOptions
from lfopt.meshing.observation import Observation, observe
from lfopt.meshing.topology import grown, pieces
from lfopt.progress import MESHING, Announce
from lfopt.scene import Mesh
from lfopt.scene.camera import project_inside
from lfopt.stereo.matcher import Matcher, matcher_on
from lfopt.stereo.packed_maps import EMPTY, IGNORED, INTERPOLATED, MEASURED, DepthMaps
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_rows

FEWEST_POINTS = 16  # measured points; fewer make no surface
MANY_VIEWS = 10  # with fewer views, interpolated pixels are too few to outweigh a measured point, and are left in
# A small budget could not hold what more points, or more lines of sight, would show.
POINTS_A_VERTEX, ENOUGH_POINTS = 3, 40_000
LINES_A_VERTEX, ENOUGH_LINES = 24, 700_000
JITTER = 1e-3  # of the points' spacing; puts those of a plane in general position
LONG_EDGE = 8.0  # spacings; a face with a longer edge spans space that no point describes
SMALL_HOLE = 200  # faces; a smaller unseen patch is kept, since it would leave a hole in a seen surface
LONG_FACE = 20  # the further faces that a long one counts for in such a patch
INTERPOLATED_IMPORTANCE = 0.05  # against a measured point's, so that the budget goes to what is known
SPECK, CRUMB = 0.002, 0.01  # of the mesh's pixels, which a small piece must fill to stay: before and after decimation
SKY_VIEWS, SKY_SHARE = 32, 0.3  # the views that are asked, and the share that must see sky at a face, as a few may err
SMALL_PIECE = 1.3 * CRUMB_FACES  # faces; the margin is for those that LM's remeshing may still remove
ROUGH_VERTICES, ROUGH_POINTS, ROUGH_LINES = 3_000, 5_000, 40_000  # of a preview, which takes a hundredth of a run


@dataclass(frozen=True)
class SurfaceOptions:
    """How depth maps become a mesh.

    Attributes:
        points: How many points are fused for the default budget. Smaller and larger budgets get fewer and more.
        fairing: How strongly noise is smoothed away, against the points' errors. 0 leaves it.
        overrule_guesses: Whether a depth that was not measured is dropped where it lies behind a measured point.
    """

    points: int = 80_000
    fairing: float = 0.3
    overrule_guesses: bool = True
    cut: CutOptions = field(default_factory=CutOptions)


def surface_mesh(
    maps: DepthMaps, budget: int, options: SurfaceOptions, announce: Announce, backend: Backend | None = None
) -> Mesh | None:
    """An oriented manifold of at most `budget` vertices through all depth maps, or None if they agree on nothing."""
    announce(MESHING, 0, 4)
    if not (maps.kinds == MEASURED).any():
        return None
    useful = min(10 * budget, max(POINTS_A_VERTEX * budget, ENOUGH_POINTS))
    cloud = fuse(maps, int(max(np.clip(useful, options.points / 20, options.points), 1.6 * budget)))
    if np.count_nonzero(cloud.kinds == MEASURED) < FEWEST_POINTS:
        return None
    announce(MESHING, 1, 4)
    cloud = cloud.take(spatial_order(cloud.points))
    matcher = matcher_on(backend or CpuBackend())
    overrule = options.overrule_guesses and len(maps) >= MANY_VIEWS
    cut = replace(options.cut, lines=min(options.cut.lines, max(LINES_A_VERTEX * budget, ENOUGH_LINES)))
    mesh = _cut_surface(cloud, without_overruled_pixels(maps, cloud) if overrule else maps, cut, matcher)
    if mesh is None:
        return None
    announce(MESHING, 2, 4)
    seen = observe(mesh, maps.images, backend)
    faces, copied = as_manifold(mesh.faces.compress(_wanted_faces(mesh, seen, cloud.spacing), axis=0))
    if not len(faces):
        return None
    mesh, seen, cloud = Mesh(mesh.vertices[copied], faces), seen.take(copied), cloud.take(copied)
    if options.fairing:
        mesh = faired(mesh, seen.metric, cloud.error, options.fairing, backend)
    announce(MESHING, 3, 4)
    importance = seen.importance() * np.where(cloud.kinds == INTERPOLATED, INTERPOLATED_IMPORTANCE, 1)
    return _without_crumbs(decimate(mesh, budget, seen.metric, importance), maps, backend)


def rough_mesh(maps: DepthMaps) -> Mesh | None:
    """A small surface through what is confirmed in maps that are not yet complete."""
    confirmed = replace(maps, kinds=np.where(maps.kinds == INTERPOLATED, IGNORED, maps.kinds).astype(np.uint8))
    options = SurfaceOptions(points=ROUGH_POINTS, overrule_guesses=False, cut=CutOptions(lines=ROUGH_LINES))
    return surface_mesh(confirmed, ROUGH_VERTICES, options, lambda *progress: None)


def _without_crumbs(mesh: Mesh, maps: DepthMaps, backend: Backend | None) -> Mesh:
    """Drops the pieces that have few faces left after decimation, unless they fill a fair part of the pictures."""
    piece = pieces(mesh.faces)
    small = np.bincount(piece) < SMALL_PIECE
    if not small[piece].any():
        return mesh
    pixels = np.bincount(piece, observe(mesh, maps.images, backend).pixels)
    return mesh.with_faces((~small | (pixels >= min(CRUMB * pixels.sum(), pixels.max())))[piece])


def _cut_surface(cloud: Cloud, maps: DepthMaps, options: CutOptions, matcher: Matcher) -> Mesh | None:
    """The faces between solid and empty space, on all points of the cloud."""
    origin = np.median(cloud.points, axis=0)
    jitter = np.random.default_rng(0).normal(0, JITTER, cloud.points.shape) * cloud.spacing[:, None]
    points = cloud.points - origin + jitter
    tetrahedra = tetrahedralize(points, np.array([image.camera.centre - origin for image in maps.images]))
    faces = cut_faces(tetrahedra, maps, origin, options, matcher)
    if maps.sky:
        faces = faces[~thread_rows(lambda some: _against_sky(cloud.points[some].mean(1), maps), faces)]
    return Mesh(points + origin, faces) if len(faces) else None


def _against_sky(middles: np.ndarray, maps: DepthMaps) -> np.ndarray:
    """The faces whose `middles` lie in the sky of several views, such as a web from a spire down to its roof."""
    on_sky, in_view = np.zeros((2, len(middles)), int)
    for view in farthest_views([image.camera for image in maps.images], [0], SKY_VIEWS):
        inside, places, _ = project_inside(maps[view].camera, middles)
        in_view[inside] += 1
        on_sky[inside] += maps[view].kind[places[:, 1], places[:, 0]] == EMPTY
    return on_sky > SKY_SHARE * in_view


def _wanted_faces(mesh: Mesh, seen: Observation, spacing: np.ndarray) -> np.ndarray:
    """The faces that some view sees, a rim round them and the small holes between them. Tiny pieces are left out.

    The cut also closes the surface where no camera looked, and that would stand in the way of new views.
    """
    faces, twins = mesh.faces, twin_edges(mesh.faces)

    def are_long(some: np.ndarray) -> np.ndarray:
        corners = mesh.vertices.take(some.T, axis=0)
        sides = corners - np.roll(corners, 1, axis=0)
        return np.einsum("kfx,kfx->kf", sides, sides).max(0) > (LONG_EDGE * spacing.take(some.T).max(0)) ** 2

    long = thread_rows(are_long, faces)
    wanted = (seen.pixels > 0) | (grown(faces, seen.views.take(faces.T).min(0) > 0, 1) & ~long)
    holes = face_groups(twins, ~wanted)
    wanted |= (np.bincount(holes, 1 + LONG_FACE * long) < SMALL_HOLE)[holes]
    piece = face_groups(twins, wanted)
    large = (np.bincount(piece) >= CRUMB_FACES) | (np.bincount(piece, seen.pixels) > SPECK * seen.pixels.sum())
    return wanted & large[piece]
