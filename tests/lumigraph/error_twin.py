"""A plain NumPy twin of the rendering error, in world coordinates and float64, and a scene for it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lfopt.lumigraph.backend import ErrorModel, Fragments, Lattice
from lfopt.lumigraph.cpu.rendering_error import LatticeError
from lfopt.lumigraph.torch.rendering_error import LatticeErrors
from lfopt.lumigraph.weights import FEATHER, HIDDEN_WEIGHT, LEAST_ALPHA, LEAST_SINE, lattice_sources
from tests.lumigraph.twins import camera_at, noise_image, random_views

MODEL = ErrorModel(pairwise=0.7, blended=1.3, noise=9, blend_noise=14, spill=300, gap=170, cutouts=False, hidden_by=0.8)
TILES = 7


def loss(difference, noise):
    return noise**2 * (np.sqrt(1 + (difference**2).sum(-1) / noise**2) - 1)


class _OnDevice:
    def __init__(self, workspace, lattices, rasters, twin):
        self._tensor, self._twin = workspace.tensor, twin
        self._errors = LatticeErrors(workspace, lattices, rasters, twin.model)
        self._warp = self._errors.occluded_by(rasters)

    def derivatives(self, pixels, inverse_depths, step):
        tensor, twin = self._tensor, self._twin
        gains = tensor(twin.gains.T[:, None, :, None])
        offsets = tensor(twin.offsets[:, twin.tile_of[pixels]].transpose(2, 0, 1)[:, None])
        row, column = np.divmod(pixels[None], twin.cameras[0].width)
        listed = tensor(row * self._warp.frame.width + column, np.int64), tensor(inverse_depths[None])
        found = self._warp.map(lambda it: self._errors.errors(it, gains, offsets[..., it.columns], step), [0], *listed)
        return found[:, 0].cpu().numpy()

    def costs(self, pixels, inverse_depths):
        return self.derivatives(pixels, inverse_depths, None)[0]


@dataclass
class Twin:
    """The first camera and image are the target's. `occluders` are pairs of inverse depths and their camera."""

    cameras: list
    images: list
    occluders: list
    tile_of: np.ndarray
    model: ErrorModel
    gains: np.ndarray
    offsets: np.ndarray

    def batch(self, backend, inverse_depth=None):
        """Lattices and rasters. The first is the target; the others only serve as its sources."""
        photos, cameras = backend.upload(self.cameras, self.images), [camera for _, camera in self.occluders]
        blanks = backend.upload(cameras, [np.zeros((each.height, each.width, 4), np.uint8) for each in cameras])
        lattices = [Lattice(photos[0], photos[0], self.tile_of, range(1, len(photos)))]
        for photo, blank in zip(photos[1:], blanks, strict=True):
            lattices.append(Lattice(photo, blank, np.zeros(blank.camera.width * blank.camera.height, int), [0]))
        ours = np.zeros(self.images[0].shape[:2], np.float32) if inverse_depth is None else inverse_depth
        depths = [ours, *(depths for depths, _ in self.occluders)]
        return lattices, [Fragments(None, backend.from_numpy(each)) for each in depths]

    def on(self, backend):
        """The backend's `costs` and `derivatives` of lists of pixels, which lie below its interface."""
        lattices, rasters = self.batch(backend)
        if backend.name != "cpu":
            return _OnDevice(backend.workspace, lattices, rasters, self)
        error = LatticeError(lattices[0].target, self.tile_of, lattice_sources(lattices, rasters)[0], self.model)
        return error.exposed(self.gains, self.offsets)

    def sample(self, view, places):
        """Colours, and alpha from 0 to 1."""
        alpha = self.images[view][..., 3] / 255
        planes = [*np.round(self.images[view].transpose(2, 0, 1)[:3] * alpha), alpha]
        where = places.T[::-1] - 0.5
        *colour, alpha = (ndimage.map_coordinates(plane, where, order=1, mode="nearest") for plane in planes)
        return np.stack(colour, 1) / (1 if self.model.cutouts else np.maximum(alpha, LEAST_ALPHA)[:, None]), alpha

    def places(self, pixels):
        return self.cameras[0].pixel_centres().reshape(-1, 2)[pixels]

    def look(self, view, points):
        """A source's colours, visibilities and sines."""
        target, camera, (surface, occluder_camera) = self.cameras[0], self.cameras[view], self.occluders[view - 1]
        places, depth = camera.project(points)
        size = np.array([camera.width, camera.height])
        feather = (np.minimum(places, size - places).min(1) / (FEATHER * size.min())).clip(0, 1) * (depth > 0)
        column, row = occluder_camera.project(points)[0].clip(0, np.array(surface.shape[::-1]) - 1).astype(int).T
        parallax = (surface[row, column] - 1 / depth) * camera.focal * np.linalg.norm(camera.centre - target.centre)
        colour, alpha = self.sample(view, places)
        visible = feather * (2 - parallax / self.model.hidden_by).clip(HIDDEN_WEIGHT, 1)
        ours, theirs = points - target.centre, points - camera.centre
        crossed, ours, theirs = np.linalg.norm([np.cross(ours, theirs), ours, theirs], axis=2)
        return colour, visible * (1 if self.model.cutouts else np.maximum(alpha, LEAST_ALPHA)), crossed / ours / theirs

    def look_all(self, pixels, inverse_depths):
        """[S, N, 3], [S, N] and [S, N]."""
        points = self.cameras[0].unproject(self.places(pixels), 1 / inverse_depths.astype(float))
        return map(np.array, zip(*(self.look(view, points) for view in range(1, len(self.cameras))), strict=True))

    def survey(self, pixels, inverse_depths):
        colours, visible, _ = self.look_all(pixels, inverse_depths)
        target = np.broadcast_to(self.sample(0, self.places(pixels))[0], colours.shape)
        terms = visible[..., None] * np.concatenate([np.ones((*visible.shape, 1)), target, colours], 2)
        return visible.sum(0), np.stack([terms[:, self.tile_of[pixels] == tile].sum(1) for tile in range(TILES)], 1)

    def derivatives(self, pixels, inverse_depths, step):
        model, covered = self.model, inverse_depths > 0
        inverse_depths = np.where(covered, inverse_depths, 1).astype(float)
        target, alpha = self.sample(0, self.places(pixels))
        alpha = alpha if model.cutouts else 1
        colours, visible, sines = self.look_all(pixels, inverse_depths)
        ahead, back = (next(self.look_all(pixels, inverse_depths + shift)) for shift in (step, -step))
        residuals = colours * self.gains[:, None] + self.offsets[:, self.tile_of[pixels]] - target
        changes = (ahead - back) * self.gains[:, None] / (2 * step)
        visible = visible + HIDDEN_WEIGHT**2
        weights = visible / np.hypot(sines, LEAST_SINE)
        v, w = visible / visible.sum(0), (weights / weights.sum(0))[..., None]

        def terms(r, change, noise):
            weight = 1 / (1 + loss(r, noise) / noise**2)
            return np.array([loss(r, noise), weight * (r * change).sum(-1), weight * (change**2).sum(-1)])

        result = model.pairwise * (v * terms(residuals, changes, model.noise)).sum(1)
        result += model.blended * terms((w * residuals).sum(0), (w * changes).sum(0), model.blend_noise)
        result[0] += model.spill * (1 - alpha)
        result[:, ~covered] = 0
        result[0] += ~covered * (model.blended * loss(target, model.blend_noise) + model.gap * alpha)
        return result


def _exposed(rng, cameras, images, occluders, model):
    tile_of = rng.integers(0, TILES, cameras[0].width * cameras[0].height)
    gains, offsets = rng.uniform(0.7, 1.4, (len(occluders), 3)), rng.integers(-126, 127, (len(occluders), TILES, 3)) / 2
    return Twin(cameras, images, occluders, tile_of, model, gains, offsets)


def rough_scene(cutouts):
    """Translucent photos of several sizes, with occluders of the same size, coarser and shifted, and finer."""
    rng = np.random.default_rng(0)
    cameras, images = random_views(rng)
    for camera, image in zip(cameras, images, strict=True):
        image[..., 3] = (6 * (noise_image(rng, camera)[..., 0] - 70.0)).clip(0, 255)
    views = [cameras[1], cameras[2].resized(15, 12).widened(1), cameras[3].resized(170, 130)]
    occluders = [(rng.uniform(0.3, 0.8, (each.height, each.width)).astype(np.float32), each) for each in views]
    return _exposed(rng, cameras, images, occluders, replace(MODEL, cutouts=cutouts))


def smooth_scene():
    """Blurred photos. The sources lie equally far from a narrow target and see all of it, so their weights hold."""
    rng = np.random.default_rng(1)
    places = [(0.01, 0, 0), (-0.006, 0.008, 0), (0, -0.01, 0)]
    cameras = [camera_at((0, 0, 0), focal=1000), *(camera_at(place, focal=1000).widened(12) for place in places)]
    occluders = [(np.zeros((each.height, each.width), np.float32), each) for each in cameras[1:]]
    return _exposed(rng, cameras, [noise_image(rng, each, blur=5) for each in cameras], occluders, MODEL)


def entries(twin, count, uncovered=0.0):
    """Pixels in no order and with repeats, and their inverse depths."""
    rng = np.random.default_rng(count)
    depths = rng.uniform(0.3, 0.7, count) * (rng.random(count) >= uncovered)
    return rng.integers(0, len(twin.tile_of), count, np.int32), depths.astype(np.float32)
