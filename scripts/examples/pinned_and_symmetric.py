"""Fits a sheet whose rim is pinned, alone and with a term that wants it mirror-symmetric, and draws its heights."""

import argparse

import numpy as np
from PIL import Image, ImageDraw

import lfopt

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=160, help="the pictures' width")
parser.add_argument("--side", type=int, default=24, help="the vertices along a side of the sheet")
parser.add_argument("--out", default="pinned_and_symmetric.png")
flags = parser.parse_args()

field = lfopt.synthetic_field("relief", "forward", flags.size, views=7)
camera = field.central_view().camera
sheet = lfopt.optimize(field, grid=flags.side, iterations=0).mesh  # flat, with its vertices row by row
rim = np.pad(np.zeros((flags.side - 2, flags.side - 2), bool), 1, constant_values=True).ravel()


def moves(vertices: np.ndarray) -> np.ndarray:
    """How far each vertex has left the flat sheet, along the camera's axes: [side, side, 3]."""
    return ((vertices - sheet.vertices) @ camera.R.T).reshape(flags.side, flags.side, 3)


def asymmetry(vertices: np.ndarray) -> np.ndarray:
    """Each move less the mirror image of its partner's. lfopt differences it, since no Jacobian is given."""
    return moves(vertices) - moves(vertices)[:, ::-1] * [-1, 1, 1]


meshes = {"start": sheet}
for label, terms in (("pictures alone", []), ("with symmetry", [lfopt.Term(asymmetry, weight=100)])):
    mesh = meshes[label] = lfopt.optimize(field, mesh=sheet, fixed=rim, terms=terms, keep_topology=True).mesh
    rim_move, lopsided = np.abs(mesh.vertices - sheet.vertices)[rim].max(), asymmetry(mesh.vertices).std()
    print(f"{label}: the rim moved by {rim_move:g}, and the asymmetry is {lopsided:.4f}")

heights = np.hstack([-moves(mesh.vertices)[..., 2] for mesh in meshes.values()])
grey = np.interp(heights, [heights.min(), heights.max()], [0, 255]).astype(np.uint8)
picture = Image.fromarray(grey.repeat(10, 0).repeat(10, 1)).convert("RGB")
for index, label in enumerate(meshes):
    ImageDraw.Draw(picture).text((index * 10 * flags.side + 4, 0), label, "yellow")
picture.save(flags.out)
print(f"Wrote {flags.out}")
