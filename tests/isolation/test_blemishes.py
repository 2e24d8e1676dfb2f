import numpy as np

from lfopt.isolation.blemishes import without_blemishes
from lfopt.scene import Mesh
from tests.meshing.shapes import box


def test_a_pit_and_a_pimple_go_and_the_edges_of_a_box_stay():
    clean = box(7)
    assert np.array_equal(without_blemishes(clean).vertices, clean.vertices)
    half, marred = clean.vertices.max(0), clean.vertices.copy()
    for place, factor in ((0, 0, half[2]), 0.97), ((half[0], 0, 0), 1.03):
        marred[np.linalg.norm(marred - place, axis=1).argmin()] *= factor
    mended = without_blemishes(Mesh(marred, clean.faces)).vertices
    np.testing.assert_allclose(np.abs(mended / half).max(1), 1, atol=1e-6)
