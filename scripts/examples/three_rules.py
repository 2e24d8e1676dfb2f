"""Solves one problem of the paper under each of its three rules, and draws the view before and after."""

import argparse

import numpy as np
from PIL import Image, ImageDraw

import lfopt
from lfopt.solver import Options, minimize

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=200, help="the pictures' width")
parser.add_argument("--steps", type=int, default=100)
parser.add_argument("--out", default="three_rules.png")
flags = parser.parse_args()

field = lfopt.synthetic_field("still-life", "forward", flags.size, views=11)
view = field.central_view()
plane = lfopt.optimize(field, preset="paper", iterations=0).mesh  # the paper's flat start of 8 × 8 vertices
problem = lfopt.RenderingProblem(field, plane, targets=[view.name])

solutions = {"start": problem.x0}
for method in ("mlm", "nmlm1", "nmlm2"):
    solution = minimize(problem, problem.x0, Options(method, iterations=flags.steps))
    solutions[method] = solution.x
    print(f"{method}: {solution.cost / solution.initial_cost:.3f} of the cost after {solution.iterations} steps")

# Each column has the rendering, and under it the residuals, four times as bright.
columns = []
for x in solutions.values():
    rendering = lfopt.render(field, problem.mesh_at(x), view.camera, exclude=view.name, sources=10, occlusion=False)
    residuals = problem.residuals(x).reshape(view.camera.height, view.camera.width, 1).repeat(3, 2)
    columns.append(np.vstack([rendering, 4 * residuals]))
sheet = Image.fromarray(np.hstack(columns).clip(0, 255).astype(np.uint8))
for index, name in enumerate(solutions):
    ImageDraw.Draw(sheet).text((index * flags.size + 4, view.camera.height + 4), name, "yellow")
sheet.save(flags.out)
print(f"Wrote {flags.out}")
