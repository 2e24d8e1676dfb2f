"""Improves a mesh until it renders the photographs well, and says what that gained on views that the fit never saw.

python scripts/examples/improve_mesh.py my-capture scan.ply better.ply --max-vertices 5000
"""

import argparse
from pathlib import Path

import lfopt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the data set")
    parser.add_argument("mesh", type=Path, help="a PLY, OBJ or GLB file in the data set's world frame and units")
    parser.add_argument("out", type=Path, help="the improved mesh")
    parser.add_argument("--max-vertices", type=int, help="the budget")
    parser.add_argument("--keep-topology", action="store_true", help="only move the vertices")
    flags = parser.parse_args()
    if flags.out.exists():
        parser.error(f"{flags.out} exists. Choose another name.")

    try:
        result = lfopt.optimize(
            flags.data, mesh=flags.mesh, max_vertices=flags.max_vertices, keep_topology=flags.keep_topology, holdout=8
        )
        lfopt.write_mesh(result.mesh, flags.out)
    except lfopt.InputError as error:
        parser.error(str(error))

    scores = result.metrics["held_out"]
    print(f"Before: {scores['psnr_before']:.2f} dB with {len(result.initial.vertices):,} vertices")
    print(f"After:  {scores['psnr_after']:.2f} dB with {len(result.mesh.vertices):,} vertices")
    print(result.metrics["stop"])


if __name__ == "__main__":
    main()
