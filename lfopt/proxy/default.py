"""The default preset: a start from plane sweeps, then robust LM on signed residuals, coarse to fine."""

import os
from functools import cached_property

import numpy as np
from PIL import Image

from lfopt.lumigraph import Backend, Blend, Photo, rasterize
from lfopt.lumigraph.weights import parallax_scale
from lfopt.proxy.detail import detail_layer
from lfopt.proxy.jacobian import Target
from lfopt.proxy.neighbours import spread_out, stereo_partners
from lfopt.proxy.objective import Objective
from lfopt.proxy.plane import depth_range, flat_mesh, middle_depth
from lfopt.proxy.preset import Announce, Level
from lfopt.proxy.remesh import decimate, subdivide, without_degenerate_faces
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.shots import Shot
from lfopt.proxy.sight import look_at, normal_directions, ray_directions
from lfopt.proxy.smoothness import Smoothness
from lfopt.proxy.start.depth_maps import measure_depths
from lfopt.proxy.start.grid_sweep import is_planar_array, shifts, sweep_grid
from lfopt.proxy.start.surface import fused_mesh
from lfopt.proxy.start.surround import has_black_surround
from lfopt.proxy.start.triangulate import triangulate
from lfopt.scene import LightField, Mesh, View, nearest_cameras
from lfopt.solver import ConjugateGradient, Options
from lfopt.threads import thread_map
def P(n, v): return type(v)(os.environ.get(n, v))


class DefaultPreset:
    """See `Preset`."""

    def __init__(self, field: LightField, reference: View, settings: FitSettings, backend: Backend) -> None:
        self.field, self.reference, self.settings, self.backend = field, reference, settings, backend
        near, far = depth_range(field)
        cameras = [view.camera for view in field.views]
        self.is_grid = is_planar_array(cameras, 1 / near - 1 / far)
        count = P("NV", 33) if self.is_grid else 64
        self.views = [field.views[index] for index in spread_out(cameras, field.views.index(reference), count)]
        self.centre = self.views.index(reference)
        self.targets = (reference.name,) if self.is_grid else tuple(view.name for view in self.views)
        self.scales = eval(P("SC", "(1,1)" if self.is_grid else "(.5,1)"))
        self.levels = len(self.scales)
        self.budget = settings.max_vertices or (40_000 if self.is_grid else 150_000)

    @cached_property
    def shots(self) -> list[Shot]:
        return thread_map(Shot.of, self.views)

    @cached_property
    def black_surround(self) -> bool:
        return not self.field.cutouts and has_black_surround(self.shots)

    @property
    def blend(self) -> Blend:
        return Blend(fill=not (self.black_surround or self.field.cutouts))

    def start(self, given: Mesh | None, announce: Announce) -> Mesh:
        near, far = depth_range(self.field)
        if self.is_grid:
            centre = self.shots[self.centre]
            others = [shot for shot in self.shots if shot is not centre]
            cameras = [shot.camera for shot in others]
            inverse_depth = sweep_grid(centre.camera, centre.rgba, cameras, [shot.rgba for shot in others], 1 / far, 1 / near)
            at_infinity, rates = shifts(centre.camera, cameras)
            margin = max(np.abs(at_infinity + rates * extreme).max() for extreme in (inverse_depth.min(), inverse_depth.max()))
            return triangulate(centre.camera, inverse_depth, np.abs(rates).max(), int(margin) + 2, self.budget)
        maps = measure_depths(self.shots, near, far, self.field.cutouts, self.black_surround, announce)
        return fused_mesh(maps, self.budget)

    def photo(self, shot: Shot, zoom: int = 1) -> Photo:
        if not P("FEAT", int(self.is_grid)):
            return self.backend.upload(shot.camera, shot.rgba)
        red, green, blue = shot.rgba[..., :3].astype(np.float32).transpose(2, 0, 1)
        grey = (red + green + blue) / 3
        channels = [128 + P("FD", 40.0) * detail_layer(grey, P("FR", 2), P("FL", 3.0)), 128 + (grey - 128) * P("FC", 1.0), 128 + (red - blue) * P("FC", 1.0)]
        layers = [*((channel + 0.5).clip(0, 255).astype(np.uint8) for channel in channels), shot.rgba[..., 3]]
        camera = shot.camera.resized(shot.camera.width * zoom, shot.camera.height * zoom)
        if zoom > 1:
            layers = [np.array(Image.fromarray(layer).resize((camera.width, camera.height), Image.Resampling.LANCZOS)) for layer in layers]
        return self.backend.upload(camera, np.dstack(layers))

    def level(self, index: int, mesh: Mesh) -> Level:
        backend, settings = self.backend, self.settings
        shots = thread_map(lambda shot: shot.scaled(self.scales[index]), self.shots)
        cameras = [shot.camera for shot in shots]
        zoom = P("ZOOM", 1)
        photos = list(backend.map(lambda i: self.photo(shots[i], 1 if i == self.centre else zoom), range(len(shots))))
        depths = list(backend.map(lambda photo: backend.rasterize(mesh.vertices, mesh.faces, photo.camera).inverse_depth, photos))

        def target(view: int) -> tuple[Target, float]:
            seen = backend.to_numpy(depths[view])[::4, ::4]
            distance = 1 / np.median(seen[seen > 0]) if seen.any() else middle_depth(self.field)
            if self.is_grid:
                sources = [other for other in range(len(shots)) if other != view]
            elif P("NEAREST", 0):
                sources = nearest_cameras(cameras[view], cameras, P("NS", 4) + 1)[1:]
            else:
                sources = stereo_partners(cameras, view, distance, settings.sources or P("NS", 4))
            parallax = np.mean([parallax_scale(cameras[view], cameras[other]) for other in sources])
            comparison = backend.compare_sources(photos[view], depths[view], [photos[s] for s in sources], [depths[s] for s in sources], P("NOISE", 10.0))
            return Target(cameras[view], comparison, P("STEP", 0.5) / parallax), parallax, len(sources)

        targets, parallaxes, counts = zip(*backend.map(target, [self.centre] if self.is_grid else range(len(shots))), strict=True)
        parallax = float(np.median(parallaxes))
        if self.is_grid:
            directions = ray_directions(mesh, cameras[self.centre], parallax)
        else:
            focal = float(np.median([camera.focal for camera in cameras]))
            directions = normal_directions(mesh, look_at(mesh, cameras), focal, parallax)
        pairs = sum(counts)
        smoothness = Smoothness(mesh, directions, P("SM", 30.0) * pairs, P("CR", 0.1))
        objective = Objective(backend, mesh, directions, targets, P("STEP", 0.5) if settings.jacobian == "central" else None, smoothness)
        damping = P("DAMP", 3.0) * pairs
        options = Options(
            method=settings.method,
            memory=settings.memory,
            iterations=P("IT", 5) if settings.iterations is None else settings.iterations,
            initial_damping=damping,
            min_damping=damping / 8,
            max_damping=damping * 1000,
        )
        return Level(objective, options, ConjugateGradient(1e-2, 100))

    def finish(self, mesh: Mesh, last: Level) -> tuple[Mesh, tuple[str, ...]]:
        return without_degenerate_faces(mesh), ()
