"""Finds a wall's distance and two tilts with SciPy's solver, and draws the view before and after."""

import argparse

import numpy as np
from PIL import Image
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import lfopt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256, help="the pictures' width")
parser.add_argument("--out", default="few_parameters.png")
flags = parser.parse_args()

field = lfopt.synthetic_field("plane", "forward", flags.size, views=7)
view = field.central_view()
camera = view.camera
SQUARE = 3.0 * np.array([[-1, -1, 0], [-1, 1, 0], [1, 1, 0], [1, -1, 0]])  # wider than the picture


def wall(parameters: np.ndarray) -> np.ndarray:
    """The corners of a square that faces the camera at a distance, and is then turned by two angles."""
    distance, pitch, yaw = parameters
    in_camera = Rotation.from_euler("xy", [pitch, yaw]).apply(SQUARE) + np.array([0, 0, distance])
    return (in_camera - camera.t) @ camera.R


start = np.array([4.2, 0, 0])
problem = lfopt.RenderingProblem(field, lfopt.Mesh(wall(start), [[0, 1, 2], [0, 2, 3]]), basis=wall, x0=start)
found = least_squares(problem.residuals, problem.x0, problem.jacobian, x_scale="jac").x

pictures = []
for label, x in (("Before", start), ("After", found)):
    mesh = problem.mesh_at(x)
    points = camera.unproject(camera.pixel_centres(), field.true_depth[view.name]())  # only for the score
    off = np.abs((points - mesh.vertices[0]) @ mesh.vertex_normals()[0]).mean()
    print(f"{label}: distance {x[0]:.3f}, tilts {np.degrees(x[1:]).round(1)}°, {off:.4f} off the true wall")
    pictures.append(lfopt.render(field, mesh, camera, exclude=view.name, occlusion=False))
Image.fromarray(np.hstack(pictures).clip(0, 255).astype(np.uint8)).save(flags.out)
print(f"Wrote {flags.out}")
