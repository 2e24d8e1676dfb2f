"""Which faces of a fitted mesh a solid keeps: those that were seen well, and that belong to the object."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lfopt.errors import InputError
from lfopt.meshing.half_edges import face_groups, twin_edges
from lfopt.meshing.solid.standing import axes_of, face_areas
from lfopt.meshing.solid.visibility import Silhouette, squarely_seen, web_faces
from lfopt.meshing.topology import pieces
from lfopt.scene import Camera, Mesh
from lfopt.scene.arrays import unit

GRAZING = 0.2  # the cosine between a ray and the surface's normal, under which a fit leaves ragged fringes
AVERAGINGS = 12  # of the normals over adjacent faces, since the spikes of a fringe do face the cameras
SMALL_PATCH = 0.001  # of the area; a smaller unseen patch, such as a crevice, stays, and a smaller seen island goes
LARGE_PIECE = 0.1  # of the largest piece's area; a smaller one stays only beside or under the large ones
FEW_FACES = 0.01  # of its faces; a piece with fewer is a far or dim part of the background, however wide it is
BESIDE = 0.1  # of the large pieces' size


def trusted_part(mesh: Mesh, cameras: Sequence[Camera], silhouettes: Sequence[Silhouette]) -> Mesh:
    """What the cameras saw well of `mesh`, without webs."""
    areas, piece = face_areas(mesh), pieces(mesh.faces)
    seen = squarely_seen(mesh, cameras, _averaged_normals(mesh), GRAZING)
    patches = face_groups(twin_edges(mesh.faces), ~seen)
    small = (np.bincount(patches, areas) < SMALL_PATCH * areas[seen].sum())[patches]
    kept = (seen | small) & (np.bincount(piece, seen) > 0)[piece] & ~web_faces(mesh, silhouettes) & (areas > 0)
    if not kept.any():
        raise InputError(
            "No camera sees the outside of the mesh within its cut-out, so there is no object to close. "
            "Check that the masks show the object, and that a given mesh lies in the cameras' frame."
        )
    return mesh.with_faces(kept)


def _averaged_normals(mesh: Mesh) -> np.ndarray:
    faces = np.arange(len(mesh.faces)).repeat(3)
    corners = sparse.csr_array((np.ones(len(faces)), (faces, mesh.faces.ravel())))
    normals, areas = mesh.area_normals(), face_areas(mesh)[:, None]
    for _ in range(AVERAGINGS):
        normals = unit(corners @ (corners.T @ normals)) * areas
    return unit(normals)


def without_strays(mesh: Mesh, up: np.ndarray) -> Mesh:
    """A small piece under the object may be a leg whose top was hidden, so it stays however low it is."""
    piece = face_groups(twin_edges(mesh.faces), np.ones(len(mesh.faces), bool))
    areas, corners = np.bincount(piece, face_areas(mesh)), (mesh.vertices @ axes_of(up).T)[mesh.faces]
    counts = np.bincount(piece)
    is_large = (areas >= LARGE_PIECE * areas.max()) & (counts >= FEW_FACES * counts[areas.argmax()])
    large = corners[is_large[piece]]
    margin = BESIDE * np.ptp(large, axis=(0, 1)).max()
    low, high = large.min((0, 1)) - (margin, margin, np.inf), large.max((0, 1)) + margin
    beside = np.bincount(piece, ((corners >= low) & (corners <= high)).all(2).any(1)) > 0
    return mesh.with_faces((beside & (areas >= SMALL_PATCH * areas.max()))[piece])
