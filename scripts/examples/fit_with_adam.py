"""Fits a proxy to a synthetic scene with Adam, through the differentiable renderer. Needs the extra `torch`."""

import argparse

import numpy as np
import torch

import lfopt

GRID = 12


def flat_mesh(camera: lfopt.Camera, depth: float) -> lfopt.Mesh:
    """A lattice that fills the camera's image."""
    x, y = np.meshgrid(np.linspace(0, camera.width, GRID), np.linspace(0, camera.height, GRID))
    cells = np.arange(GRID * GRID).reshape(GRID, GRID)[:-1, :-1].reshape(-1, 1)
    faces = cells + np.array([0, GRID, 1, 1, GRID, GRID + 1])
    return lfopt.Mesh(camera.unproject(np.stack([x, y], -1), depth).reshape(-1, 3), faces.reshape(-1, 3))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=["torch", "nvdiffrast"], default="torch")
    parser.add_argument("--device", help="cpu, cuda, cuda:N or mps")
    parser.add_argument("--steps", type=int, default=100)
    flags = parser.parse_args()

    field = lfopt.synthetic_field("relief", size=128, views=5)
    view = field.central_view()
    mesh = flat_mesh(view.camera, depth=4.0)
    render = lfopt.DifferentiableRenderer(field, mesh, occlusion=False, backend=flags.backend, device=flags.device)

    photo, eye, rays = (
        torch.tensor(array, dtype=torch.float32, device=render.device)
        for array in (view.rgba()[..., :3], view.camera.centre, mesh.vertices - view.camera.centre)
    )
    # Vertices slide along their rays. Gradients do not see silhouettes, so nothing else would keep the image covered.
    log_depth = torch.zeros(len(rays), 1, device=render.device, requires_grad=True)
    adam = torch.optim.Adam([log_depth], lr=0.005)
    for step in range(flags.steps + 1):
        image = render(eye + log_depth.exp() * rays, view.camera, exclude=view.name)
        loss = (image - photo).abs().mean()
        if step % 20 == 0:
            print(f"step {step:4}: mean error {loss.item():.2f} grey levels")
        adam.zero_grad()
        loss.backward()
        adam.step()


if __name__ == "__main__":
    main()
