"""The textured model alone at the held-out cameras, against the lumigraph.

python scripts/bench models runs/scoreboard/{colmap-lund-door,fox,middlebury-templeRing,strecha-fountain}

The GLB is read back by trimesh and drawn with one bilinear sample to a pixel. Where the mesh is missed, the model shows
the run's background or black, while the lumigraph fills in; so both are also scored on the covered pixels alone.
No texture follows a changing exposure or gloss. --bound shows about how much any one texture could give on this mesh.
"""

import argparse
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import trimesh
from PIL import Image
from scipy import sparse

import lfopt
from lfopt.lumigraph import barycentrics, rasterize
from lfopt.metrics.image import psnr, ssim

TEXEL_SAMPLES = 20_000  # the share that is seen is then good to about 0.3 %
DEPTH_TOLERANCE = 2  # pixels' widths by which a point may lie behind the depth at its pixel's centre
BOUND_PASSES = 2
BOUND_DAMPING = 0.5  # in pixels: a texel that the views barely sample keeps its colour


def texture_of(model: trimesh.Trimesh) -> np.ndarray:
    material = model.visual.material
    return np.asarray(getattr(material, "baseColorTexture", None) or material.image)[..., :3]


def sampling(model: trimesh.Trimesh, camera: lfopt.Camera) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix from texels to the pixels that the model covers, and which those are."""
    mesh, side = lfopt.Mesh(model.vertices, model.faces), len(texture_of(model))
    fragments = rasterize(mesh, camera)
    covered = fragments.triangle >= 0
    corners = np.asarray(model.visual.uv)[mesh.faces[fragments.triangle[covered]]]
    u, v = np.einsum("nk,nkx->xn", barycentrics(mesh, camera, fragments)[covered], corners)
    (right, lower), (left, top) = np.modf((side * np.array([u, 1 - v]) - 0.5).clip(0, side - 1.001))
    texels = (top * side + left).astype(int)[:, None] + [0, 1, side, side + 1]
    weights = np.column_stack([(1 - right) * (1 - lower), right * (1 - lower), (1 - right) * lower, right * lower])
    parts = weights.astype(np.float32).ravel(), texels.ravel(), np.arange(0, texels.size + 1, 4)
    return sparse.csr_array(parts, shape=(len(texels), side**2)), covered


def draw_model(
    model: trimesh.Trimesh, camera: lfopt.Camera, background: int = 0, texture: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The picture of a textured model, uint8 [H, W, 3], and which pixels it covers."""
    matrix, covered = sampling(model, camera)
    picture = np.full((*covered.shape, 3), background, np.uint8)
    picture[covered] = np.rint(matrix @ (texture_of(model) if texture is None else texture).reshape(-1, 3)).clip(0, 255)
    return picture, covered


def least_squares_texture(run: lfopt.SavedRun, model: trimesh.Trimesh) -> np.ndarray:
    """The texture moved towards the least error in the fitted views, with no regard for seams or occluders."""
    texels = texture_of(model).reshape(-1, 3).astype(np.float32)
    for _ in range(BOUND_PASSES):
        sums = np.zeros((len(texels), 4), np.float32)
        for view in run.fitted_views:
            matrix, covered = sampling(model, view.camera)
            photo = view.rgba()[covered].astype(np.float32)
            errors = np.column_stack([photo[:, :3] - matrix @ texels, np.ones(len(photo), np.float32)])
            sums += matrix.T @ (errors * photo[:, 3:] / 255)
        texels += sums[:, :3] / (sums[:, 3:] + BOUND_DAMPING)
    return texels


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
    """Means of: the percentage covered, then the model's and the lumigraph's PSNR, PSNR where covered, and SSIM."""
    rows, background = [], run.settings.background_level(run.field) or 0
    for name in run.held_out:
        original, blended = (
            np.asarray(Image.open(run.picture(name, kind)).convert("RGBA")) for kind in ("original", "after")
        )
        photo, alpha = original[..., :3], original[..., 3]
        drawn, covered = draw_model(model, run.field.view(name).camera, background, texture)
        measures = ((psnr, alpha), (psnr, alpha * covered), (ssim, alpha))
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
        "| Run | Texture | Used | Seen | MB | CPU s | Covered % | dB, model / lumigraph | Where covered | SSIM |"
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
        figures = "{:.1f} | {:.2f} / {:.2f} | {:.2f} / {:.2f} | {:.3f} / {:.3f}".format(*held_out_scores(run, model))
        if arguments.bound:
            figures += f" | {held_out_scores(run, model, least_squares_texture(run, model))[1]:.2f}"
        print(
            f"| {folder.name} | {side}² | {used:.0%} | {seen:.0%} | {megabytes:.1f} | {seconds:.1f} | {figures} |",
            flush=True,
        )
