"""Fusion and surface nets, against true surfaces."""

import numpy as np
import pytest
import trimesh

from lfopt.lumigraph import rasterize
from lfopt.meshing.surface import fused_mesh
from lfopt.meshing.surface_nets import extract_surface
from lfopt.stereo.depth_maps import DepthMap
from lfopt.synthetic import synthetic_field


def test_surface_nets_give_a_closed_outward_sphere_across_blocks():
    origins = 8 * (np.indices((4, 4, 4)).reshape(3, -1).T - 2)
    points = origins[:, None, None, None] + np.moveaxis(np.indices((9, 9, 9)), 0, -1)
    surface = extract_surface(origins, np.linalg.norm(points - 0.3, axis=-1) - 11)
    sphere = trimesh.Trimesh(surface.vertices, surface.faces, process=False)
    assert sphere.is_watertight
    assert sphere.volume == pytest.approx(4 / 3 * np.pi * 11**3, rel=0.02)


@pytest.mark.parametrize("rig", ["forward", "orbit"])
def test_fusing_true_depth_maps_gives_the_true_surface(rig):
    field = synthetic_field("spheres", rig, 96, 12)
    depths = [(1 / field.true_depth[view.name]()).astype(np.float32) for view in field.views]
    maps = [DepthMap(view.camera, depth, depth > 0, 60.0) for view, depth in zip(field.views, depths, strict=True)]
    found, seen = rasterize(fused_mesh(maps, 5000), maps[3].camera).inverse_depth, depths[3] > 0
    assert np.median(np.abs(found[seen] / depths[3][seen] - 1)) < 0.005
