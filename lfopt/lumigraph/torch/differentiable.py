"""The renderer for other people's training loops."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfopt.errors import InputError
from lfopt.lumigraph.renderer import Blend, Renderer
from lfopt.lumigraph.selection import check_device
from lfopt.lumigraph.torch.backend import open_torch
from lfopt.lumigraph.torch.blend import blend_partly_seen, blend_sources
from lfopt.lumigraph.torch.cameras import DifferentiableCamera, Pose, check_tensor, pose_table
from lfopt.lumigraph.torch.contours import Welding, places, weld
from lfopt.lumigraph.torch.drawing import AntialiasedDrawing, Drawing, unit
from lfopt.lumigraph.torch.sampling import SAMPLE_BYTES, Points, SourceStack, unproject
from lfopt.lumigraph.torch.transforms import discrete
from lfopt.lumigraph.weights import PARALLAX
from lfopt.scalars import plain_arguments
from lfopt.scene import Camera, LightField, Mesh, View


class Renderings(NamedTuple):
    """The images of B cameras. Where a contour cuts a pixel, each is the mean over the pixel, with 0 for empty space.

    Attributes:
        colour: [B, H, W, 3] on 0..255, or `None` if it was not asked for.
        depth: [B, H, W] along each camera's axis, in world units; 0 where the mesh is missed.
        mask: [B, H, W], the share of each pixel that the mesh covers.
        normals: [B, H, W, 3] in the world's axes, interpolated from area-weighted vertex normals, of length 1; 0 where
            the mesh is missed. `None` if they were not asked for.
    """

    colour: Tensor | None
    depth: Tensor
    mask: Tensor
    normals: Tensor | None


class DifferentiableRenderer:
    """Renders a light field through a mesh whose vertices are a torch tensor. It needs the extra `torch`.

    Derivatives reach the vertices and each `DifferentiableCamera`, in reverse mode, in forward mode and under
    `torch.func`. [Differentiable rendering](differentiable.md) is the guide.

    Args:
        field: The views to blend. `None` will do if no colour is rendered.
        mesh: Gives the faces and the number of vertices.
        sources: How many of the nearest views are blended.
        occlusion: Whether a source that the mesh hides loses its weight. This costs a rasterisation for each source.
        fill: Whether pixels that the mesh misses lie on a plane at the median depth of the others. Else they are black.
        silhouettes: Whether occluding contours are antialiased, so that derivatives see them move. Else derivatives
            only follow each pixel's depth within its triangle.
        backend: The rasteriser, `torch` or `nvdiffrast`.
        device: `cpu`, `cuda`, `cuda:N` or `mps`. By default a GPU if there is one.
    """

    @plain_arguments
    def __init__(
        self,
        field: LightField | None,
        mesh: Mesh,
        *,
        sources: int = Blend.sources,
        occlusion: bool = Blend.occlusion,
        fill: bool = Blend.fill,
        silhouettes: bool = False,
        backend: str = "torch",
        device: str | torch.device | None = None,
    ) -> None:
        if backend not in ("torch", "nvdiffrast"):
            raise InputError(f"Gradients need the backend torch or nvdiffrast, not {backend!r}.")
        if not isinstance(sources, int) or sources < 1:
            raise InputError(f"sources must be a whole number from 1, not {sources!r}.")
        device = None if device is None else str(device)
        check_device(backend, device)
        self._field, self._backend = LightField([]) if field is None else field, open_torch(backend, device)
        self._plain = Renderer(self._field.views, mesh, Blend(sources, occlusion, fill), self._backend)
        self._faces, self._silhouettes = self._backend.workspace.tensor(mesh.faces, np.int64), silhouettes
        self._fixed_welding: Welding | None = None

    @property
    def device(self) -> torch.device:
        """Where the photos are kept and the images made."""
        return self._faces.device

    def __call__(
        self,
        vertices: Tensor,
        camera: Camera | DifferentiableCamera,
        exclude: str | None = None,
        *,
        source_cameras: Mapping[str, Camera | DifferentiableCamera] | None = None,
        silhouettes: bool | None = None,
    ) -> Tensor:
        """The view from `camera`, [H, W, 3] on 0..255, without the view named `exclude`.

        `vertices` are world positions [V, 3], float32 or float64. The image lies on `device` and has their dtype,
        or float32 on `mps`, which has no float64. `source_cameras` replaces the cameras of the views that it names.
        `silhouettes` overrides the constructor's.
        """
        pose, pose_of = Pose.of("camera", camera), self._source_poses(source_cameras)
        self._check_view("exclude", exclude)
        draw = self._drawer(vertices, silhouettes)
        return self._colour(draw(pose), pose, exclude, pose_of, lambda view: draw(pose_of(view)))

    def batch(
        self,
        vertices: Tensor,
        cameras: Sequence[Camera | DifferentiableCamera],
        exclude: Sequence[str | None] | str | None = None,
        *,
        source_cameras: Mapping[str, Camera | DifferentiableCamera] | None = None,
        silhouettes: bool | None = None,
        colour: bool = True,
        normals: bool = True,
    ) -> Renderings:
        """Colour, depth, mask and normals from `cameras`, which must have one size.

        `exclude` is one name for all, or a name or `None` for each camera. With `colour=False` no photograph is read
        and no source drawn, and `normals=False` saves their time too. The rest is as in a call.
        """
        poses, pose_of = _batch_of_poses(cameras), self._source_poses(source_cameras)
        names = [exclude] * len(poses) if exclude is None or isinstance(exclude, str) else exclude
        if not isinstance(names, Sequence | np.ndarray) or len(names) != len(poses):
            raise InputError(f"exclude must be one name, or a list with one for each of the {len(poses)} cameras.")
        for name in names:
            self._check_view("exclude", name)
        draw = self._drawer(vertices, silhouettes)
        drawings, draw_source = [draw(pose) for pose in poses], cache(lambda view: draw(pose_of(view)))
        colours = normal_maps = None
        if colour:
            each = zip(drawings, poses, names, strict=True)
            colours = torch.stack([self._colour(*view, pose_of, draw_source) for view in each])
        if normals:
            vertex_normals = self._vertex_normals(vertices)
            normal_maps = torch.stack([drawing.normals(vertex_normals) for drawing in drawings])
        depths, masks = [drawing.depth() for drawing in drawings], [drawing.mask() for drawing in drawings]
        return Renderings(colours, torch.stack(depths), torch.stack(masks), normal_maps)

    def _drawer(self, vertices: Tensor, silhouettes: bool | None) -> Callable[[Pose], Drawing]:
        check_tensor("vertices", vertices, self._plain.mesh.vertices.shape)
        if self._backend.workspace.has_float64 or vertices.dtype != torch.float64:
            vertices = vertices.to(self.device)
        kind: Callable[..., Drawing] = Drawing
        if self._silhouettes if silhouettes is None else silhouettes:
            kind = partial(AntialiasedDrawing, welding=self._welding(vertices))
        return lambda pose: kind(
            self._backend.rasteriser, self._on_device(pose.project(vertices)), self._faces, pose.camera
        )

    def _welding(self, vertices: Tensor) -> Welding:
        """Vertices that coincide may part, so their mesh is welded anew at each rendering."""

        def welded(positions: Tensor) -> tuple[Tensor, ...]:
            mesh = self._plain.mesh
            arrays = weld(positions.cpu().numpy(), mesh.faces)
            welding = Welding(*(self._backend.workspace.tensor(each, np.int64) for each in arrays))
            if arrays[0].max() == places(mesh.vertices).max() == len(mesh.vertices) - 1:
                self._fixed_welding = welding
            return tuple(welding)

        return self._fixed_welding or Welding(*discrete(welded, vertices))

    def _on_device(self, tensor: Tensor) -> Tensor:
        """Only for what is relative to a camera, as float32 cannot hold a scene in map coordinates."""
        return (tensor if self._backend.workspace.has_float64 else tensor.float()).to(self.device)

    def _vertex_normals(self, vertices: Tensor) -> Tensor:
        corner, place = self._faces.to(vertices.device).flatten(), self._welding(vertices).place.to(vertices.device)
        first, second, third = vertices.index_select(0, corner).unflatten(0, (-1, 3)).unbind(1)
        areas = torch.linalg.cross(second - first, third - first).repeat_interleave(3, 0)
        sums = torch.zeros_like(vertices).index_add(0, place.index_select(0, corner), areas)
        return self._on_device(unit(sums).index_select(0, place))

    def _colour(
        self,
        drawing: Drawing,
        pose: Pose,
        exclude: str | None,
        pose_of: Callable[[View], Pose],
        draw_source: Callable[[View], Drawing],
    ) -> Tensor:
        if not self._field.views:
            raise InputError("Colour needs photographs. Give the renderer a field, or use `batch` with colour=False.")
        blend, views = self._plain.blend, self._plain.sources(pose.camera, exclude)
        inverse_depth = drawing.filled() if blend.fill else drawing.inverse_depth
        table = pose_table(pose, [pose_of(view) for view in views])
        table, to_ray = (each.to(inverse_depth.dtype).to(self.device) for each in (table, pose.to_ray()))
        stack = SourceStack(table, [photo.texels[None] for photo in self._plain.photos(views)])
        occluders = [draw_source(view) for view in views] if blend.occlusion else None
        colours = []
        for run in self._backend.workspace.chunks(len(inverse_depth), SAMPLE_BYTES * len(views)):
            points = unproject(to_ray.unbind(), pose.camera.width, drawing.pixel[run], inverse_depth[run])
            colours.append(_blend(stack, points, occluders).T)
        return drawing.mix(torch.cat(colours))

    def _source_poses(self, cameras: Mapping[str, Camera | DifferentiableCamera] | None) -> Callable[[View], Pose]:
        if not isinstance(cameras, Mapping | None):
            raise InputError(f"source_cameras must be a dict from views' names, not {type(cameras).__name__}.")
        poses = {}
        for name, camera in (cameras or {}).items():
            self._check_view("source_cameras", name)
            poses[name] = Pose.of(f"source_cameras[{name!r}]", camera)
            given, own = _size(poses[name].camera), _size(self._field.view(name).camera)
            if given != own:
                raise InputError(f"source_cameras[{name!r}] must have its photograph's size, {own}, not {given}.")
        return lambda view: poses.get(view.name) or Pose.of(view.name, view.camera)

    def _check_view(self, argument: str, name: str | None) -> None:
        """A misspelt name would let a target render itself, or leave a camera without a gradient."""
        if not isinstance(name, str | None):
            raise InputError(f"{argument} takes the names of views, not {type(name).__name__}.")
        try:
            if name is not None:
                self._field.view(name)
        except InputError as error:
            raise InputError(f"In {argument}: {error}") from None


def _size(camera: Camera) -> str:
    return f"{camera.width} × {camera.height}"


def _batch_of_poses(cameras: Sequence[Camera | DifferentiableCamera]) -> list[Pose]:
    if not isinstance(cameras, Sequence) or not cameras:
        raise InputError("cameras must be a list of at least one camera.")
    poses = [Pose.of(f"cameras[{index}]", camera) for index, camera in enumerate(cameras)]
    if len(sizes := sorted({_size(pose.camera) for pose in poses})) > 1:
        raise InputError(f"cameras must have one size, not {' and '.join(sizes)}. Render each size by itself.")
    return poses


def _blend(stack: SourceStack, points: Points, occluders: Sequence[Drawing] | None) -> Tensor:
    antialiased = [each for each in occluders or () if isinstance(each, AntialiasedDrawing)]
    if not antialiased:
        return blend_sources(stack, points, None if occluders is None else [each.inverse_depth for each in occluders])
    sample = stack.look_up(points)
    each = zip(antialiased, sample.x, sample.y, sample.inverse_depth, stack.column[PARALLAX], strict=True)
    seen, gain = torch.stack([occluder.visibility(*place) for occluder, *place in each], 1)
    return blend_partly_seen(stack, points, sample, seen, gain)
