"""Smooths away the pits and pimples that a fit to found outlines leaves.

Where the surface grows towards an outline, the guard against folds holds single vertices back. A true crease is long,
and a blemish is a small cluster of sharp edges.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from lfopt.meshing.half_edges import BORDER, twin_edges
from lfopt.scene import Mesh
from lfopt.scene.arrays import unit

SHARP = np.radians(30)  # between the normals of two faces
WIDEST = 0.025  # of the object's diagonal, which a blemish spans at most
DAMPING = 1e-6  # a crumb may be all blemish, and have no surroundings to hold it


def without_blemishes(mesh: Mesh) -> Mesh:
    """Each blemish is replaced by the membrane that spans its surroundings."""
    twins, normals, count = twin_edges(mesh.faces), unit(mesh.area_normals()), len(mesh.vertices)
    starts, ends = mesh.faces.ravel(), np.roll(mesh.faces, -1, axis=1).ravel()
    sharp = (twins == BORDER) | ((normals.repeat(3, 0) * normals[twins // 3]).sum(1) < np.cos(SHARP))
    links = sparse.coo_array((np.ones(sharp.sum()), (starts[sharp], ends[sharp])), (count, count))
    clusters, cluster = connected_components(links, directed=False)
    low, high = np.full((clusters, 3), np.inf), np.full((clusters, 3), -np.inf)
    np.minimum.at(low, cluster, mesh.vertices)
    np.maximum.at(high, cluster, mesh.vertices)
    spans = np.linalg.norm(high - low, axis=1)[cluster]
    free = (spans > 0) & (spans < WIDEST * np.linalg.norm(np.ptp(mesh.vertices, axis=0)))
    edges = sparse.csr_array((np.ones(len(starts)), (starts, ends)), (count, count))
    laplacian, vertices = (sparse.diags_array(edges.sum(1)) - edges).tocsr()[free], mesh.vertices.copy()
    if free.any():
        damped = laplacian[:, free] + DAMPING * sparse.eye_array(free.sum())
        vertices[free] -= spsolve(damped.tocsc(), laplacian @ vertices)
    return replace(mesh, vertices=vertices)
