"""The textured model alone at the held-out cameras, against the lumigraph.

python scripts/bench models runs/scoreboard/{colmap-lund-door,fox,middlebury-templeRing,strecha-fountain}

The GLB is read back by trimesh, and drawn as three.js draws it with `antialias: true`: trilinearly from mipmaps, in
linear light, with four samples to a pixel. Where the mesh is missed the lumigraph fills in, so both are scored on the
pixels that the model covers wholly, and then on all, before the run's background or black.
No texture follows a changing exposure or gloss. --bound shows about how much any one texture could give on this mesh.
"""

import argparse
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import trimesh
from PIL import Image

import lfopt
from lfopt.export.texturing.mipmaps import Mipmaps, lookups_of
from lfopt.formats.images import bilinear_taps
from lfopt.lumigraph import rasterize
from lfopt.metrics.image import psnr, ssim

TEXEL_SAMPLES = 20_000  # the share that is seen is then good to about 0.3 %
DEPTH_TOLERANCE = 2  # pixels' widths by which a point may lie behind the depth at its pixel's centre
SAMPLES = np.array([(-2, -6), (6, -2), (-6, 2), (2, 6)]) / 16  # from a pixel's centre; Direct3D's and Vulkan's pattern
BOUND_RELAXATIONS = (1, 3.5, 1.4, 2.3, 1.2)  # of its Jacobi steps
BOUND_DAMPING = 0.05  # in pixels: a texel that the views barely sample keeps its colour


def texture_of(model: trimesh.Trimesh) -> np.ndarray:
    material = model.visual.material
    return np.asarray(getattr(material, "baseColorTexture", None) or material.image)[..., :3]


def to_light(levels: np.ndarray) -> np.ndarray:
    levels = levels / np.float32(255)
    return np.where(levels < 0.04045, levels / 12.92, ((levels + 0.055) / 1.055) ** 2.4)


def to_levels(light: np.ndarray) -> np.ndarray:
    return 255 * np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


class Drawer:
    """Draws a textured model by OpenGL's rules. It shares no sampling with the baking, which it judges."""

    def __init__(self, model: trimesh.Trimesh, texture: np.ndarray | None = None) -> None:
        self.mesh = lfopt.Mesh(model.vertices, model.faces)
        self.uv = ((0, 1) + (1, -1) * np.asarray(model.visual.uv))[self.mesh.faces]  # trimesh counts v upwards
        self.levels = [to_light(np.arange(256, dtype=np.uint8))[texture_of(model) if texture is None else texture]]
        while (side := len(self.levels[-1]) // 2) > 1:
            planes = [Image.fromarray(plane) for plane in np.moveaxis(self.levels[-1], -1, 0)]
            self.levels.append(np.dstack([plane.resize((side, side), Image.Resampling.BOX) for plane in planes]))

    def draw(self, camera: lfopt.Camera, background: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The picture, uint8 [H, W, 3], and which pixels the model covers wholly."""
        shifted = [replace(camera, K=camera.K - np.outer([x, y, 0], [0, 0, 1])) for x, y in SAMPLES]
        faces = np.stack([rasterize(self.mesh, each).triangle.ravel() for each in shifted], 1)
        pixels, count = np.nonzero(faces >= 0)[0], len(self.mesh.faces)
        # Each face is shaded once for a pixel, at its centre, even if that lies outside the face.
        fragments, samples = np.unique(pixels * count + faces[faces >= 0], return_inverse=True)
        colours = np.full((*faces.shape, 3), background, np.float32)
        colours[faces >= 0] = self._shaded(camera, *np.divmod(fragments, count))[samples]
        shape = camera.height, camera.width
        return np.rint(colours.mean(1)).astype(np.uint8).reshape(*shape, 3), (faces >= 0).all(1).reshape(shape)

    def _shaded(self, camera: lfopt.Camera, pixels: np.ndarray, faces: np.ndarray) -> np.ndarray:
        shown, faces = np.unique(faces, return_inverse=True)
        corners = self.mesh.vertices[self.mesh.faces[shown]] @ camera.matrix[:, :3].T + camera.matrix[:, 3]
        homographies = np.linalg.solve(corners, np.dstack([self.uv[shown], np.ones((len(shown), 3))]))
        per_column, per_row, at_origin = homographies[faces].transpose(1, 2, 0)
        row, column = np.divmod(pixels, camera.width)
        centre = per_column * (column + 0.5) + per_row * (row + 0.5) + at_origin
        uv, right, below = (each[:2] / each[2] for each in (centre, centre + per_column, centre + per_row))
        step = len(self.levels[0]) * np.maximum(np.hypot(*(right - uv)), np.hypot(*(below - uv)))
        detail, light = np.log2(step.clip(1)).clip(0, len(self.levels) - 1), np.zeros((len(pixels), 3), np.float32)
        for index, level in enumerate(self.levels):
            near = np.flatnonzero(np.abs(detail - index) < 1)
            x, y = (uv[:, near] * len(level) - 0.5).clip(0, len(level) - 1)
            taps, shares = bilinear_taps(len(level), x, y)
            shares *= 1 - np.abs(detail[near, None] - index)
            light[near] += np.einsum("nk,nkc->nc", shares, level.reshape(-1, 3).take(taps, 0))
        return to_levels(light).clip(0, 255)


def draw_model(model: trimesh.Trimesh, camera: lfopt.Camera) -> tuple[np.ndarray, np.ndarray]:
    return Drawer(model).draw(camera)


def least_squares_texture(run: lfopt.SavedRun, model: trimesh.Trimesh) -> np.ndarray:
    """The texture moved towards the least error in the fitted views, with no regard for seams or occluders."""
    drawer, texture = Drawer(model), texture_of(model).astype(np.float32)
    light, sums, seen = Mipmaps(len(texture)), Mipmaps(len(texture)), []
    for view in run.fitted_views:
        faces = rasterize(drawer.mesh, view.camera).triangle.ravel()
        pixels = np.flatnonzero(faces >= 0)
        lookups = lookups_of(drawer.mesh, drawer.uv, len(texture), view.camera, pixels, faces[pixels])
        seen.append((lookups, view.rgba().reshape(-1, 4).take(pixels, 0)))
    for relaxation in BOUND_RELAXATIONS:
        light.levels[0][..., :3] = to_light(texture)
        light.reduce()
        sums.clear()
        for lookups, photo in seen:
            errors = photo - to_levels(light.sample(lookups))
            errors[:, 3] = 1
            sums.splat(lookups, errors * (photo[:, 3:] / np.float32(255)))
        totals = sums.collapse()
        texture = (texture + relaxation * totals[..., :3] / (totals[..., 3:] + BOUND_DAMPING)).clip(0, 255)
    return np.rint(texture).astype(np.uint8)


def texel_shares(mesh: lfopt.Mesh, uv: np.ndarray, views: Sequence[lfopt.View]) -> tuple[float, float]:
    """The share of the texture that faces use, and the share of that which some view shows in an opaque pixel.

    `uv` is [F, 3, 2]. Points are drawn evenly from the used texels, and tested against each view's depths.
    """
    areas = np.abs(np.linalg.det(uv[:, 1:] - uv[:, :1])).astype(float) / 2
    random = np.random.default_rng(0)
    faces = random.choice(len(areas), TEXEL_SAMPLES, p=areas / areas.sum())
    points = np.einsum("nk,nkx->nx", random.dirichlet(np.ones(3), len(faces)), mesh.vertices[mesh.faces[faces]])
    seen = np.zeros(len(points), bool)
    for view in views:
        camera = view.camera
        x, y, depth = camera.matrix[:, :3] @ points.T + camera.matrix[:, 3:]
        inside = np.flatnonzero((x > 0) & (x < camera.width * depth) & (y > 0) & (y < camera.height * depth))
        pixels = (y / depth)[inside].astype(int), (x / depth)[inside].astype(int)
        in_front = depth[inside] * rasterize(mesh, camera).inverse_depth[pixels] < 1 + DEPTH_TOLERANCE / camera.focal
        seen[inside] |= in_front & (view.rgba()[..., 3][pixels] > 127)
    return areas.sum(), seen.mean()


def held_out_scores(run: lfopt.SavedRun, model: trimesh.Trimesh, texture: np.ndarray | None = None) -> np.ndarray:
    """Means of: the percentage covered, then the model's and the lumigraph's PSNR and SSIM there, and overall PSNR."""
    rows, drawer, background = [], Drawer(model, texture), run.settings.background_level(run.field) or 0
    for name in run.held_out:
        original, blended = (
            np.asarray(Image.open(run.picture(name, kind)).convert("RGBA")) for kind in ("original", "after")
        )
        photo, alpha = original[..., :3], original[..., 3]
        drawn, covered = drawer.draw(run.field.view(name).camera, background)
        measures = ((psnr, alpha * covered), (ssim, alpha * covered), (psnr, alpha))
        scores = [measure(each, photo, weight) for measure, weight in measures for each in (drawn, blended[..., :3])]
        rows.append([100 * covered.mean(), *scores])
    return np.mean(rows, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", nargs="+", type=Path, help="finished runs that held views out")
    parser.add_argument("--texture-size", type=int)
    parser.add_argument("--bound", action="store_true", help="also score the texture of least squared error")
    arguments = parser.parse_args()
    print(
        "| Run | Texture | Used | Seen | MB | CPU s | Covered % | dB, model / lumigraph | SSIM | All pixels, dB |"
        + " Bound, dB |" * arguments.bound
    )
    print("|---" * 10 + "|" + "---|" * arguments.bound)
    for folder in arguments.runs:
        run = lfopt.open_run(folder)
        if not run.held_out:
            parser.error(f"{folder} held no views out.")
        with tempfile.TemporaryDirectory() as scratch:
            path, began = Path(scratch) / "model.glb", time.process_time()
            lfopt.write_model(run, path, coordinates="dataset", texture_size=arguments.texture_size)
            seconds, megabytes = time.process_time() - began, path.stat().st_size / 1e6
            model = trimesh.load(path, process=False).to_geometry()
        side = len(texture_of(model))
        used, seen = texel_shares(
            lfopt.Mesh(model.vertices, model.faces), model.visual.uv[model.faces], run.fitted_views
        )
        figures = "{:.1f} | {:.2f} / {:.2f} | {:.3f} / {:.3f} | {:.2f} / {:.2f}".format(*held_out_scores(run, model))
        if arguments.bound:
            figures += f" | {held_out_scores(run, model, least_squares_texture(run, model))[1]:.2f}"
        print(
            f"| {folder.name} | {side}² | {used:.0%} | {seen:.0%} | {megabytes:.1f} | {seconds:.1f} | {figures} |",
            flush=True,
        )
