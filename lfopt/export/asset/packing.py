"""Packs a light field into a GLB of a given size."""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lfopt.export.asset.allocation import Allocation
from lfopt.export.asset.contents import Lumigraph
from lfopt.export.asset.coverage import ranked_views
from lfopt.export.asset.extension import PackedDepth, PackedView, add_extension
from lfopt.export.asset.packed_mesh import PackedMesh, in_spiral_order
from lfopt.export.asset.photographs import Encoder, Photograph
from lfopt.export.asset.simplifying import simplified
from lfopt.export.asset.textured import TexturedMesh
from lfopt.export.asset.trials import Trials
from lfopt.export.asset.trimming import trimmed
from lfopt.export.placement import Placement
from lfopt.export.stills import fitted_size
from lfopt.formats.mesh_encoding import Glb, SourceRun
from lfopt.lumigraph import Backend
from lfopt.scene import Mesh, View, nearest_cameras
from lfopt.threads import thread_map

FAR_ORIGIN = 16  # times the scene's distance; from there on the node moves to the scene, so that float32 holds it
FINE_STEP = 1 / 64  # pixels to which a vertex is rounded; then even the shaded mesh looks the same
FEWEST_PHOTOGRAPHS = 36  # below this many, photographs shrink rather than drop out to keep within `Limits.pixels`
OWN_DEPTHS_SHARE = 0.5  # of what the proxy leaves; unmeasured, more is taken to cost the photographs too much
HARMLESS_ERROR = 0.07  # the share that photographs may add to the squared error when bytes are plenty: 0.3 dB
TEXTURED_SHARE = 0.2  # of the size, for the mesh that other viewers show; it also gets what the light field leaves


@dataclass(frozen=True)
class Limits:
    """What an asset may hold at most.

    Attributes:
        size: Bytes of the whole file.
        photographs: Their number.
        side: Pixels on a photograph's longer side.
        pixels: Of all photographs together.
        faces: Of each mesh.
        quick: Whether to meet the size by the photographs' grade alone. Then nothing is measured or trimmed,
            and their formats are quicker to write.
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
    """What varies with the file's size. `photographs` are those of `views`."""

    views: Sequence[View]
    proxy: PackedMesh
    own: Mapping[str, PackedDepth]
    photographs: Sequence[Photograph] = ()


def pack(
    scene: Lumigraph,
    limits: Limits,
    textured: Callable[[float], TexturedMesh] | None = None,
    every_camera: bool = False,
    backend: Backend | None = None,
) -> Asset:
    """The best asset within `limits`, or the smallest there is if that exceeds their size.

    `textured` makes the mesh for other viewers, in the scene's frame: within a number of bytes, or else its smallest.
    With `every_camera`, views whose photographs are left out stay as places to stand at, and those nearest to the start
    keep theirs.
    """
    packer = _Packer(scene, limits, every_camera, backend)
    parts = packer.within(limits.size * (1 - TEXTURED_SHARE if textured else 1))
    model = textured(limits.size - len(packer.glb(parts))) if textured else None
    if model and len(packer.glb(parts, model)) > limits.size:  # even the smallest needs more than its share
        parts = packer.within(limits.size, model)
    return Asset(packer.glb(parts, model), _notes(scene, limits, parts))


class _Packer:
    """Holds what is the same at every size."""

    def __init__(self, scene: Lumigraph, limits: Limits, every_camera: bool, backend: Backend | None) -> None:
        self._quick, self._every_camera = limits.quick, every_camera
        self._level = zlib.Z_BEST_SPEED if limits.quick else zlib.Z_DEFAULT_COMPRESSION
        pivot = scene.arrangement.pivot(scene.start)
        self._origin = pivot if np.linalg.norm(pivot) > FAR_ORIGIN * scene.arrangement.distance else np.zeros(3)
        self._viewpoint = scene.arrangement.viewpoint(scene.start)
        self._source = None if scene.run is None else SourceRun(scene.run, scene.from_data_set.matrix)
        self._scene = scene = scene.moved(Placement(np.eye(3), self._origin))
        count, side = _count_and_side(scene.views, limits)
        originals = _ranked(scene, count, limits, every_camera, backend)
        within = partial(_within, views=scene.views, faces=limits.faces, backend=backend)
        chosen = replace(scene, views=originals, mesh=within(scene.mesh))
        if limits.quick:
            self._chosen, self._encoder = chosen, Encoder(chosen.views, side, quick=True)
        else:
            self._chosen = trimmed(chosen, backend)
            trials = Trials(self._chosen, originals, backend)
            harmless = HARMLESS_ERROR * float(np.median(trials.whole)) / trials.error_kept
            self._encoder = Encoder(self._chosen.views, side, harmless=harmless)
            self._allocation = Allocation(self._chosen, trials, self._encoder, backend)
        self._step = FINE_STEP * scene.pixel_length
        meshes = {name: within(mesh) for name, mesh in scene.meshes.items()}
        self._meshes = dict(zip(meshes, thread_map(self._packed, meshes.values()), strict=True))

    def _packed(self, mesh: Mesh) -> PackedMesh:
        return PackedMesh.of(mesh, self._step, self._level)

    def within(self, size: float, model: TexturedMesh | None = None) -> _Parts:
        """The best parts that make a file of `size` bytes with `model`, or else the smallest."""
        for candidate in self._candidates(size - (model.size if model else 0)):
            parts = self._filled(candidate, size, model)
            if len(self.glb(parts, model)) <= size:
                break
        return parts

    def _candidates(self, size: float) -> Iterator[_Parts]:
        """As yet without photographs. The last is the smallest."""
        views, mesh = self._chosen.views, self._chosen.mesh
        if self._quick or math.isinf(size):
            names = [view.name for view in views if self._chosen.own]
            depths = thread_map(lambda name: PackedDepth.of(self._chosen.own[name], self._level), names)
            own = dict(zip(names, depths, strict=True))
            proxy = self._packed(mesh if self._quick else in_spiral_order(mesh))
            if own and sum(len(each.content) for each in own.values()) <= OWN_DEPTHS_SHARE * (size - proxy.size):
                yield _Parts(views, proxy, own)
            yield _Parts(views, proxy, {})
        else:
            allocation = self._allocation
            for plan in allocation.best(size), allocation.least:
                yield _Parts(allocation.views(plan.views), allocation.proxy(plan.proxy), allocation.own(plan.own))

    def _filled(self, parts: _Parts, size: float, model: TexturedMesh | None) -> _Parts:
        def length(photographs: Sequence[Photograph]) -> int:
            return len(self.glb(replace(parts, photographs=photographs), model))

        return replace(parts, photographs=self._encoder.within(size, parts.views, length))

    def glb(self, parts: _Parts, model: TexturedMesh | None = None) -> bytes:
        glb, scene = Glb(self._origin, self._source), self._scene
        glb.add_camera(self._viewpoint)
        kept = {
            view.name: PackedView(view.name, photograph.camera, photograph, parts.own.get(view.name))
            for view, photograph in zip(parts.views, parts.photographs, strict=True)
        }
        views = [kept.get(view.name, PackedView(view.name, view.camera)) for view in scene.views]
        views = [view for view in views if self._every_camera or view.photograph]
        views += [PackedView(name, camera) for name, camera in scene.cameras.items()]
        add_extension(glb, scene, views, parts.proxy, self._meshes)
        if model:  # last, so that it lengthens no other part's offset in the JSON
            glb.add_mesh(model.mesh, model.texture, compact=True)
        return glb.tobytes()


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


def _notes(scene: Lumigraph, limits: Limits, parts: _Parts) -> list[str]:
    notes = []
    if len(parts.views) < len(scene.views):
        notes.append(f"It holds {len(parts.views)} of the {len(scene.views)} fitted photographs.")
    sides = [[max(it.camera.width, it.camera.height) for it in each] for each in (parts.photographs, parts.views)]
    if reduced := [side for side, whole in zip(*sides, strict=True) if side < whole]:
        notes.append(f"Its photographs are reduced to {min(reduced)} pixels on the longer side.")
    if any(len(mesh.faces) > limits.faces for mesh in (scene.mesh, *scene.meshes.values())):
        notes.append(f"Its meshes are simplified to {int(limits.faces):,} triangles.")
    elif parts.proxy.face_count < len(scene.mesh.faces):
        notes.append(f"Its proxy is simplified to {parts.proxy.face_count:,} triangles.")
    if scene.own and not parts.own:
        notes.append("It leaves out the photographs' own depths.")
    return notes
