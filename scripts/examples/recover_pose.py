"""Recovers the wrong pose of one photograph by rendering it from the others. Needs the extra `torch`."""

import numpy as np
import torch
from PIL import Image

import lfopt

field = lfopt.synthetic_field("relief", size=96, views=5)
spoilt, middle = field.views[1], field.views[0]

# The proxy is the scene's true surface, as a scanner would give it: a vertex at every third pixel of one view.
points = middle.camera.unproject(middle.camera.pixel_centres(), field.true_depth[middle.name]())[1::3, 1::3]
side = len(points)
cells = np.arange(side * side).reshape(side, side)[:-1, :-1].reshape(-1, 1)
mesh = lfopt.Mesh(points.reshape(-1, 3), (cells + np.array([0, side, 1, 1, side, side + 1])).reshape(-1, 3))

mistake = torch.tensor([[0.015, -0.02, 0.02], [0.04, 0.03, -0.05]])
wrong = lfopt.DifferentiableCamera(spoilt.camera, *mistake).detach()
render = lfopt.DifferentiableRenderer(field.with_cameras({spoilt.name: wrong}), mesh, occlusion=False)
vertices = torch.tensor(mesh.vertices)
photo = torch.tensor(spoilt.rgba()[8:-8, 8:-8, :3], device=render.device)


def residual(pose: torch.Tensor) -> torch.Tensor:
    """The blend of the other views, less the photograph, where `pose` corrects the wrong camera."""
    camera = lfopt.DifferentiableCamera(wrong, rotation=pose[:3], translation=pose[3:])
    return (render(vertices, camera, exclude=spoilt.name)[8:-8, 8:-8] - photo).cpu()


# Six unknowns are few enough for Gauss-Newton, with the Jacobian by forward mode.
pose = start = torch.zeros(6, dtype=torch.float64)
for _ in range(10):
    jacobian = torch.func.jacfwd(residual)(pose).reshape(-1, 6)
    pose = pose - torch.linalg.solve(jacobian.T @ jacobian, jacobian.T @ residual(pose).flatten())

panels = []
for label, each in (("before", start), ("after", pose)):
    camera = lfopt.DifferentiableCamera(wrong, each[:3], each[3:]).detach()
    offsets = camera.project(mesh.vertices)[0] - spoilt.camera.project(mesh.vertices)[0]
    print(f"{label}: the pose is off by {np.linalg.norm(offsets, axis=1).mean():.2f} pixels")
    panels.append(torch.vstack([photo.cpu() + residual(each), 4 * residual(each).abs()]))
Image.fromarray(torch.hstack(panels).clamp(0, 255).byte().numpy()).save("recover_pose.png")
print("Wrote recover_pose.png: the blend before and after, over four times its error.")
