"""Writes a release's stored runs. Run it once, on that release, with the release's new folder as its argument."""

import shutil
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

import lfopt
from lfopt.formats import transforms_json

ENLARGEMENT = 8  # takes pictures of 150 × 116 pixels past the working size
LOADED_SETTINGS = {"effort": "best", "max_vertices": 100, "iterations": 4}


def write_poses(folder, cameras, images="images"):
    folder.mkdir(exist_ok=True)
    poses = transforms_json({f"{images}/{name}.jpg": camera for name, camera in cameras.items()})
    (folder / "transforms.json").write_text(poses, encoding="utf-8")
    return folder


def write_data_set(folder, field, zoom=1, quality=92):
    (folder / "images").mkdir(parents=True)
    cameras = {}
    for view in field.views:
        width, height, K = view.camera.width * zoom, view.camera.height * zoom, np.diag([zoom, zoom, 1]) @ view.camera.K
        cameras[view.name] = replace(view.camera, K=K, width=width, height=height)
        picture = Image.fromarray(view.read()).resize((width, height), Image.Resampling.BICUBIC)
        picture.save(folder / "images" / f"{view.name}.jpg", quality=quality, optimize=True)
    return write_poses(folder, cameras)


def turned(camera, degrees):
    turn = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    return replace(camera, R=turn @ camera.R, t=turn @ camera.t)


def write_unfinished(folder, data, steps, **settings):
    def interrupt(progress):
        if progress.cost is not None and progress.done == steps:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        lfopt.optimize(data, out=folder, report=False, progress=interrupt, **settings)
    assert (folder / "checkpoint.npz").exists(), f"{folder.name} finished in fewer than {steps} steps"


def main(root):
    field = lfopt.synthetic_field("edge", "forward", 96, 6)
    data = write_data_set(root / "data", field)
    cameras = {view.name: view.camera for view in field.views}
    cameras |= {"view002": turned(cameras["view002"], [0.8, 0, 0]), "view004": turned(cameras["view004"], [0, 0.8, 0])}
    wrong = write_poses(root / "data-wrong-poses", cameras, "../data/images")
    large = write_data_set(
        root / "data-large", lfopt.synthetic_field("relief", size=150, views=3, height=116), ENLARGEMENT, 30
    )

    scenes = root / "scenes"
    scenes.mkdir()
    (scenes / "small.toml").write_text('[synthetic]\nscene = "relief"\nsize = 32\nviews = 5\n', encoding="utf-8")
    (scenes / "grid.toml").write_text(
        '[synthetic]\nscene = "edge"\nsize = 40\nviews = 9\nrig = "grid"\n', encoding="utf-8"
    )
    lfopt.optimize(scenes / "small.toml", out=root / "finished", report=False, holdout=5, max_vertices=100)
    lfopt.optimize(data, out=scenes / "flat", report=False, preset="paper", grid=7, iterations=0)

    write_unfinished(root / "unfinished-default", data, 3, holdout=6, max_vertices=150)
    write_unfinished(root / "unfinished-given", data, 3, mesh=scenes / "flat" / "mesh.ply", max_vertices=150)
    write_unfinished(root / "unfinished-grid", scenes / "grid.toml", 1, max_vertices=150)
    write_unfinished(root / "unfinished-paper", data, 2, preset="paper", grid=4, iterations=8, downscale=2)
    write_unfinished(root / "unfinished-refined", wrong, 3, refine_cameras=True, max_vertices=150)
    write_unfinished(root / "unfinished-loaded", lfopt.load(large), 3, **LOADED_SETTINGS)
    shutil.rmtree(scenes)
    for file in root.glob("*/settings.toml"):
        file.write_text(file.read_text(encoding="utf-8").replace(str(root), ".."), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
