"""A tiny scene in the HCI benchmark's layout, and that benchmark's measures as its authors define them."""

import numpy as np
from PIL import Image
from scipy import ndimage

import lfopt
from lfopt.formats import pfm_bytes

WIDTH, HEIGHT, FOCAL, BASELINE, FOCUS = 80, 64, 80.0, 0.1, 4.0
WALL = lfopt.Mesh([[-9, -9, FOCUS], [9, -9, FOCUS], [9, 9, FOCUS], [-9, 9, FOCUS]], [[0, 2, 1], [0, 3, 2]])


def hci_scene(folder, name="dino", seed=0):
    """3 × 3 noisy views of `WALL`. Returns the true disparity, whose fine grain a smaller size would average away."""
    random = np.random.default_rng(seed)
    folder.mkdir(exist_ok=True)
    (folder / "parameters.cfg").write_text(
        f"[all]\nscene = {name}\nimage_resolution_x_px = {WIDTH}\nimage_resolution_y_px = {HEIGHT}\n"
        f"focal_length_mm = 35\nsensor_size_mm = 35\nfocus_distance_m = {FOCUS}\nbaseline_mm = {1000 * BASELINE}\n"
        "num_cams_x = 3\nnum_cams_y = 3\ndisp_min = -0.5\ndisp_max = 0.5\n"
    )
    texture = 128 + 200 * ndimage.gaussian_filter(random.normal(size=(HEIGHT, WIDTH, 3)), (1.5, 1.5, 0))
    for index in range(9):
        pixels = (texture + random.normal(0, 3, texture.shape)).clip(0, 255).astype(np.uint8)
        Image.fromarray(pixels).save(folder / f"input_Cam{index:03}.png")
    truth = random.normal(0, 0.06, (HEIGHT, WIDTH)).astype(np.float32)
    (folder / "gt_disp_lowres.pfm").write_bytes(pfm_bytes(truth))
    return truth


def hci_errors(disparity, truth):
    errors = np.sort(np.abs(disparity - truth)[15:-15, 15:-15].ravel())
    bad = {f"badpix00{hundredths}": 100 * np.mean(errors > hundredths / 100) for hundredths in (7, 3, 1)}
    return {"mse100": 100 * np.mean(errors**2), "q25": 100 * errors[int(errors.size * 25 / 100)], **bad}


def kept_mesh(data, mesh, **settings):
    """A run whose result is just `mesh`."""
    return lfopt.optimize(data, mesh=mesh, iterations=0, keep_topology=True, report=False, backend="cpu", **settings)
