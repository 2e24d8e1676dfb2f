"""Pulls a sphere to the masks of a bent peanut, by moving its contours. Needs the extra `torch`, and trimesh."""

import numpy as np
import torch
import trimesh
from PIL import Image

import lfopt

SIZE, STEPS = 64, 60
K = np.array([[110, 0, SIZE / 2], [0, 110, SIZE / 2], [0, 0, 1]])
eyes = [(5 * np.sin(angle), 2.5 * np.cos(3 * angle), 5 * np.cos(angle)) for angle in np.arange(6) * 0.55]
cameras = [lfopt.Camera.looking_at(eye, (0, 0, 0), (0, 1, 0), K, SIZE, SIZE) for eye in eyes]

sphere = trimesh.creation.icosphere(3, radius=0.7)
render = lfopt.DifferentiableRenderer(None, lfopt.Mesh(sphere.vertices, sphere.faces), silhouettes=True)
start = torch.tensor(sphere.vertices, dtype=torch.float32, device=render.device)

# The masks to reach. Yours would come from photographs.
x, y, z = start.T
waist = 0.5 + 1.8 * x**2
peanut = torch.stack([1.7 * x, waist * y + 0.7 * x**2 - 0.15, waist * z], 1)
masks = render.batch(peanut, cameras, colour=False).mask

# Only vertices on a contour get a gradient. Smoothed moves take the others along (Nicolet et al. 2021).
neighbours = torch.tensor(sphere.edges_sparse.toarray(), dtype=torch.float32, device=render.device)
smooth = torch.linalg.inv(torch.diag(1 + 10 * neighbours.sum(1)) - 10 * neighbours)
moves = torch.zeros_like(start, requires_grad=True)
adam = torch.optim.Adam([moves], lr=0.04, betas=(0.8, 0.99))
for _ in range(STEPS):
    rendered = render.batch(start + smooth @ moves, cameras, colour=False, normals=False)
    adam.zero_grad()
    (rendered.mask - masks).square().mean().backward()
    adam.step()

rows = []
for label, vertices in (("before", start), ("after", start + smooth @ moves.detach()), ("target", peanut)):
    _, _, mask, normals = render.batch(vertices, cameras, colour=False)
    print(f"{label}: intersection over union {mask.minimum(masks).sum() / mask.maximum(masks).sum():.3f}")
    rows.append(torch.hstack(list(127 * (normals + mask[..., None]))))
Image.fromarray(torch.vstack(rows).clamp(0, 255).byte().cpu().numpy()).save("sphere_to_masks.png")
print("Wrote sphere_to_masks.png: the normals before, after, and of the target.")
