"""Packs a light field into a GLB of a given size."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lfopt.export.asset.allocation import Allocation
from lfopt.export.asset.contents import Lumigraph
from lfopt.export.asset.coverage import ranked_views
from lfopt.export.asset.extension import PackedDepth, PackedView, add_extension
from lfopt.export.asset.packed_mesh import PackedMesh, in_spiral_order
from lfopt.export.asset.photographs import BEST_GRADE, Encoder, Photograph, pixel_count
from lfopt.export.asset.simplifying import simplified
from lfopt.export.asset.textured import TexturedMesh
from lfopt.export.asset.trimming import trimmed
from lfopt.export.placement import Placement
from lfopt.export.stills import fitted_size
from lfopt.formats.mesh_encoding import Glb
from lfopt.lumigraph import Backend
from lfopt.scene import Mesh, View, nearest_cameras

FAR_ORIGIN = 16  # times the scene's distance; from there on the node moves to the scene, so that float32 holds it
FINE_STEP = 1 / 64  # pixels to which a vertex is rounded; then even the shaded mesh looks the same
FEWEST_PHOTOGRAPHS = 36  # below this many, photographs shrink rather than drop out to keep within `Limits.pixels`
OWN_DEPTHS_SHARE = 0.5  # of the size; unmeasured, own depths that need more are taken to cost the photographs too much
FULL_ENOUGH = 0.97  # of the size; the rest would add a few hundredths of a decibel
LEAST_GROWTH = 0.03  # the share by which a grade adds to the photographs' bytes, or a little less


@dataclass(frozen=True)
class Limits:
    """What an asset may hold at most.

    Attributes:
        size: Bytes of the whole file.
        photographs: Their number.
        side: Pixels on a photograph's longer side.
        pixels: Of all photographs together.
        faces: Of each mesh.
        quick: Whether to meet the size by the photographs' grade alone. Then nothing is measured or trimmed.
    """

    size: float = math.inf
    photographs: float = math.inf
    side: float = math.inf
    pixels: float = math.inf
    faces: float = math.inf
    quick: bool = False


@dataclass(frozen=True, eq=False)
class Asset:
    """A GLB's `content`, and a sentence on each thing that was reduced to fit."""

    content: bytes
    notes: list[str]


@dataclass(frozen=True, eq=False)
class _Parts:
    """What is in the file besides the photographs, and the `views` whose photographs it holds."""

    views: Sequence[View]
    proxy: PackedMesh
    own: Mapping[str, PackedDepth]


def pack(
    scene: Lumigraph,
    limits: Limits,
    textured: TexturedMesh | None = None,
    every_camera: bool = False,
    backend: Backend | None = None,
) -> Asset:
    """The best asset within `limits`, or the smallest there is if that exceeds their size.

    `textured` is in the scene's frame. With `every_camera`, views whose photographs are left out stay as places to
    stand at, and those nearest to the start keep theirs.
    """
    origin = scene.arrangement.pivot(scene.start)
    origin = origin if np.linalg.norm(origin) > FAR_ORIGIN * scene.arrangement.distance else np.zeros(3)
    local = scene.moved(Placement(np.eye(3), origin))
    count, side = _count_and_side(local.views, limits)
    originals = _ranked(local, count, limits, every_camera, backend)
    chosen = replace(local, views=originals, mesh=_within(local.mesh, local.views, limits.faces, backend))
    chosen = chosen if limits.quick else trimmed(chosen, backend)
    step, encoder = FINE_STEP * local.pixel_length, Encoder(chosen.views, side)
    meshes = {
        name: PackedMesh.of(_within(mesh, local.views, limits.faces, backend), step)
        for name, mesh in local.meshes.items()
    }

    def assembled(parts: _Parts, photographs: Sequence[Photograph]) -> bytes:
        glb = Glb(origin, scene.run)
        if textured is not None:
            glb.add_mesh(textured.mesh, textured.texture, compact=True)
        glb.add_camera(scene.arrangement.viewpoint(scene.start))
        kept = {
            view.name: PackedView(view.name, photograph.camera, photograph, parts.own.get(view.name))
            for view, photograph in zip(parts.views, photographs, strict=True)
        }
        views = [kept.get(view.name, PackedView(view.name, view.camera)) for view in local.views]
        views = [view for view in views if every_camera or view.photograph]
        views += [PackedView(name, camera) for name, camera in local.cameras.items()]
        add_extension(glb, local, views, parts.proxy, meshes)
        return glb.tobytes()

    own = {view.name: PackedDepth.of(chosen.own[view.name]) for view in chosen.views} if chosen.own else {}
    candidates: Iterable[_Parts]
    if limits.quick:
        own = own if sum(len(each.content) for each in own.values()) <= OWN_DEPTHS_SHARE * limits.size else {}
        candidates = [_Parts(chosen.views, PackedMesh.of(chosen.mesh, step), own)]
    elif math.isinf(limits.size):
        candidates = [_Parts(chosen.views, PackedMesh.of(in_spiral_order(chosen.mesh), step), own)]
    else:
        allocation = Allocation(chosen, originals, encoder, backend)
        plans = allocation.best(limits.size - (textured.size if textured else 0)), allocation.least
        candidates = (
            _Parts(allocation.views(it.views), allocation.proxy(it.proxy), allocation.own(it.own)) for it in plans
        )
    for parts in candidates:
        photographs = _filled(limits.size, parts.views, encoder, partial(assembled, parts))
        content = assembled(parts, photographs)
        if len(content) <= limits.size:
            break
    return Asset(content, _notes(scene, limits, parts, photographs))


def _count_and_side(views: Sequence[View], limits: Limits) -> tuple[int, float]:
    """How many photographs the limits allow, and how long a side."""
    largest = max((view.camera for view in views), key=lambda camera: camera.width * camera.height)
    width, height = fitted_size(largest.width, largest.height, limits.side)
    count = int(min(len(views), limits.photographs, max(FEWEST_PHOTOGRAPHS, limits.pixels / (width * height))))
    return count, min(limits.side, max(width, height) * math.sqrt(limits.pixels / (count * width * height)))


def _ranked(scene: Lumigraph, count: int, limits: Limits, keep_start: bool, backend: Backend | None) -> list[View]:
    """The `count` best views; the best first, if more may yet be dropped."""
    if count == len(scene.views) and (limits.quick or math.isinf(limits.size)):
        return list(scene.views)
    cameras = [view.camera for view in scene.views]
    first = nearest_cameras(scene.start, cameras, scene.blend.sources + 1) if keep_start else []
    return [scene.views[index] for index in ranked_views(cameras, scene.mesh, scene.blend.fill, first, backend)[:count]]


def _within(mesh: Mesh, views: Sequence[View], faces: float, backend: Backend | None) -> Mesh:
    while len(mesh.faces) > faces:  # the budget counts vertices, and the faces to a vertex vary
        mesh = simplified(mesh, views, int(len(mesh.vertices) * faces / len(mesh.faces)), backend)
    return mesh


def _filled(
    size: float, views: Sequence[View], encoder: Encoder, assembled: Callable[[Sequence[Photograph]], bytes]
) -> list[Photograph]:
    """The photographs at the best grades that fit the file into `size` bytes, or else at the lowest."""
    if math.isinf(size):
        return encoder.all_encoded(views, BEST_GRADE)
    rest = len(assembled([Photograph(view.camera, b"", "") for view in views]))
    rate, step = (size - rest) / pixel_count(views), 0
    grade, fitting, too_large = encoder.grade_at(rate), None, None
    while True:
        photographs = encoder.all_encoded(views, grade)
        length = len(assembled(photographs))
        fitting, too_large = (photographs, too_large) if length <= size else (fitting, photographs)
        if fitting and too_large:
            break
        if grade == (BEST_GRADE if fitting else encoder.lowest) or FULL_ENOUGH * size <= length <= size:
            return photographs
        # To just beyond the size, so that the two grades can be mixed.
        step = math.ceil(abs(math.log(max(size - rest, 1) / (length - rest))) / LEAST_GROWTH) + abs(step) + 1
        grade = min(max(grade + (step if fitting else -step), encoder.lowest), BEST_GRADE)

    def mixed(count: int) -> list[Photograph]:
        return [*too_large[:count], *fitting[count:]]

    return mixed(bisect_right(range(1, len(views)), size, key=lambda count: len(assembled(mixed(count)))))


def _notes(scene: Lumigraph, limits: Limits, parts: _Parts, photographs: Sequence[Photograph]) -> list[str]:
    notes = []
    if len(parts.views) < len(scene.views):
        notes.append(f"It holds {len(parts.views)} of the {len(scene.views)} fitted photographs.")
    if any(it.camera.width < view.camera.width for view, it in zip(parts.views, photographs, strict=True)):
        side = max(max(it.camera.width, it.camera.height) for it in photographs)
        notes.append(f"Its photographs are reduced to {side} pixels on the longer side.")
    if any(len(mesh.faces) > limits.faces for mesh in (scene.mesh, *scene.meshes.values())):
        notes.append(f"Its meshes are simplified to {int(limits.faces):,} triangles.")
    elif parts.proxy.face_count < len(scene.mesh.faces):
        notes.append(f"Its proxy is simplified to {parts.proxy.face_count:,} triangles.")
    if scene.own and not parts.own:
        notes.append("It leaves out the photographs' own depths.")
    return notes
