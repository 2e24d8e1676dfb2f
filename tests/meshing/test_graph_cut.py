"""The energy of the lines of sight against brute force, and the surface that it gives against true ones."""

import numpy as np
import pytest

from lfopt.lumigraph import rasterize
from lfopt.meshing import graph_cut
from lfopt.meshing.delaunay import spatial_order, tetrahedralize
from lfopt.meshing.graph_cut import UNIT, CutOptions, cut_faces
from lfopt.meshing.health import mesh_health
from lfopt.meshing.min_cut import sink_side
from lfopt.meshing.surface import SurfaceOptions, surface_mesh
from lfopt.stereo.matcher import CpuMatcher
from lfopt.stereo.packed_maps import EMPTY, IGNORED, INTERPOLATED, MEASURED, PLANAR, DepthMaps
from lfopt.stereo.posed_image import PosedImage
from lfopt.synthetic import synthetic_field
from tests.lumigraph.twins import camera_at
from tests.meshing.shapes import assert_oriented_manifold
from tests.stereo.true_maps import true_maps

OPTIONS = CutOptions(empty=0.75, interpolated=0.25, planar=0.5, band=1.0, interpolated_band=0.2, quality=0)
WEIGHTS = {IGNORED: 0, EMPTY: OPTIONS.empty, INTERPOLATED: OPTIONS.interpolated, PLANAR: OPTIONS.planar, MEASURED: 1}


def cells_along(tetrahedra, centre, ray):
    """The cells on a ray in order, and the depths at which it enters and leaves each, by clipping it to every cell."""
    to_shares = np.linalg.inv(np.insert(tetrahedra.points[tetrahedra.corners], 3, 1, axis=2))
    at_centre, growth = np.append(centre, 1) @ to_shares, np.append(ray, 0) @ to_shares
    enters = np.where(growth > 0, -at_centre / growth, 0).max(1).clip(0)
    leaves = np.where(growth < 0, -at_centre / growth, np.inf).min(1)
    met = np.flatnonzero(enters < leaves)
    met = met[np.argsort(enters[met])]
    return met, enters[met], leaves[met]


def lines_of_sight(tetrahedra, maps):
    """For each pixel: its cells, what it pays for entering each from empty space, and its gain if each is solid."""
    for view in range(len(maps)):
        depth_map, camera = maps[view], maps[view].camera
        rays = camera.unproject(camera.pixel_centres(), 1.0) - camera.centre
        for pixel, kind in np.ndenumerate(depth_map.kind):
            met, enters, leaves = cells_along(tetrahedra, camera.centre, rays[pixel])
            surface = float(depth_map.inverse_depth()[pixel])
            reach = (
                OPTIONS.interpolated_band * surface
                if kind == INTERPOLATED
                else OPTIONS.band * depth_map.tolerance[pixel]
            )
            before, depth, behind = 1 / (surface + np.array([reach, 0, -reach])) + 1e9 * (kind == EMPTY)
            pays = np.interp(enters, [before, depth], [1, 0])
            gains = np.interp(leaves, [depth, behind], [0, 1]) - np.interp(enters, [depth, behind], [0, 1])
            yield met, UNIT * WEIGHTS[kind] * pays, UNIT * WEIGHTS[kind] * gains


def test_the_graph_holds_the_energy_of_every_line_of_sight(monkeypatch):
    rng, graphs = np.random.default_rng(0), []
    cameras = [camera_at(rng.normal(0, 0.4, 3), rng.normal(0, 0.1, 3), 12, 9, 7) for _ in range(3)]
    maps = DepthMaps.blank([PosedImage(camera, np.zeros((7, 9, 4), np.uint8)) for camera in cameras])
    maps.cells[:] = rng.uniform([-0.1, -0.1, 0.3, 0.04], [0.1, 0.1, 0.4, 0.08], maps.cells.shape)
    maps.kinds[:] = rng.choice(list(WEIGHTS), len(maps.kinds))
    points, centres = rng.normal([0, 0, 3], 0.8, (80, 3)), np.array([camera.centre for camera in cameras])
    tetrahedra = tetrahedralize(points[spatial_order(points)], centres)
    monkeypatch.setattr(graph_cut, "sink_side", lambda *graph: graphs.append(graph) or sink_side(*graph))
    cut_faces(tetrahedra, maps, np.zeros(3), OPTIONS, CpuMatcher())

    (twins, capacities, excess), lines = graphs[0], list(lines_of_sight(tetrahedra, maps))
    homes = [met[0] for met, _, _ in lines]
    assert not sink_side(twins, capacities, excess)[homes].any()
    for share in (0.02, 0.2, 0.5, 0.9):
        solid = rng.random(len(excess)) < share
        solid[homes] = False
        cut = (twins >= 0) & ~solid.repeat(4) & solid[twins // 4]
        paid = sum(pays[1:] @ (np.diff(solid[met].astype(int)) > 0) for met, pays, _ in lines)
        gained = sum(gains @ solid[met] for met, _, gains in lines)
        # Every facet costs 1 more, and each vote is rounded to a whole number.
        found = (capacities[cut] - 1).sum() + excess[solid].sum()
        assert found == pytest.approx(paid - gained, abs=0.005 * (paid + gained))


@pytest.mark.parametrize(("scene", "rig"), [("spheres", "forward"), ("spheres", "orbit"), ("room", "inside")])
def test_true_depth_maps_give_the_true_surface(scene, rig):
    field = synthetic_field(scene, rig, 64, 5 if rig == "forward" else 12)
    mesh = surface_mesh(true_maps(field), 1000, SurfaceOptions(), lambda *progress: None)
    assert_oriented_manifold(mesh)
    assert 950 <= len(mesh.vertices) <= 1000
    assert mesh_health(mesh).crossing_percent <= 0.1
    truth = field.true_depth["view000"]()
    errors = np.abs(rasterize(mesh, field.views[0].camera).inverse_depth[truth < np.inf] * truth[truth < np.inf] - 1)
    assert np.median(errors) < 0.002
    assert np.mean(errors > 0.05) < 0.08


def test_maps_with_nothing_measured_give_no_surface():
    maps = true_maps(synthetic_field("plane", "forward", 16, 3))
    maps.kinds[:] = INTERPOLATED
    assert surface_mesh(maps, 100, SurfaceOptions(), lambda *progress: None) is None
