"""The signed distance to an open surface, on the nodes of a grid that lie near it."""

from dataclasses import dataclass

import numpy as np

from lfopt.jit import exact_kernel, inlined, read_only
from lfopt.meshing.bvh import BoxTree, box_tree, touching
from lfopt.meshing.half_edges import BORDER, twin_edges
from lfopt.meshing.solid.grid import Grid
from lfopt.scene import Mesh
from lfopt.scene.arrays import unit
from lfopt.vectors import Triangle, Vector, along, between, cross, dot, minus, row, scaled, triangle

INTERIOR = 6  # a face's features are its corners 0 to 2, the edges 3 to 5 that leave them, and this
OPPOSED = 0.7  # the cosine between the two sides of a wall; a blunter wedge is an edge, and does not swell


@dataclass(frozen=True, eq=False)
class Band:
    """What a surface says of the nodes of a grid. Lengths are in nodes.

    Attributes:
        distance: To the surface, or the band's half width where that is less.
        signed: That distance, negative behind the surface. Beyond a border, it is from the tangent plane there.
        beyond: How far a node lies beyond a border, along that plane; 0 for most.
    """

    distance: np.ndarray
    signed: np.ndarray
    beyond: np.ndarray


class Surface:
    """An oriented manifold, with the pseudonormals that tell its sides apart (Bærentzen and Aanæs 2005)."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        faces, normals, twins = mesh.faces, unit(mesh.area_normals()), twin_edges(mesh.faces).reshape(-1, 3)
        sides = unit(mesh.vertices[np.roll(faces, -1, axis=1)] - mesh.vertices[faces])
        angles = np.arccos(-np.einsum("fkx,fkx->fk", sides, np.roll(sides, 1, axis=1)).clip(-1, 1))
        at_vertices = np.column_stack([np.bincount(faces.ravel(), (angles * n[:, None]).ravel()) for n in normals.T])
        at_edges = normals[:, None] + normals[twins // 3] * (twins != BORDER)[..., None]
        self._normals = unit(np.concatenate([at_vertices[faces], at_edges, normals[:, None]], axis=1))
        on_border = np.isin(faces, faces[twins == BORDER])
        self._borders = np.column_stack([on_border, twins == BORDER, np.zeros(len(faces), bool)])

    def band(self, grid: Grid, width: float, least_thickness: float = 0.0) -> Band:
        """Up to `width` nodes from the surface. A thinner wall swells on both sides to `least_thickness` nodes."""
        vertices, faces = grid.nodes(self.mesh.vertices), read_only(self.mesh.faces, np.int32)
        thickness = np.full(len(faces), least_thickness)
        if least_thickness:
            _measure_walls(vertices, faces, self._normals, box_tree(vertices, faces), thickness)
        distance, (signed, beyond) = np.full(grid.shape, width, np.float32), np.zeros((2, *grid.shape), np.float32)
        swelling = (least_thickness - thickness) / 2
        _measure_band(vertices, faces, self._normals, self._borders, swelling, width, distance, signed, beyond)
        return Band(distance, signed, beyond)


@inlined
def _nearest(corners: Triangle, normal: Vector, point: Vector) -> tuple[Vector, int]:
    """The point of a triangle that is nearest to `point`, and the feature that it lies on."""
    nearest, feature, least = along(point, normal, -dot(minus(point, corners[0]), normal)), INTERIOR, np.inf
    for corner in range(3):
        start, end = corners[corner], corners[(corner + 1) % 3]
        side, offset = minus(end, start), minus(point, start)
        if dot(cross(side, offset), normal) <= 0:
            share = min(max(dot(offset, side) / (dot(side, side) + 1e-300), 0.0), 1.0)
            foot = between(start, end, share)
            squared = dot(minus(point, foot), minus(point, foot))
            if squared < least:
                nearest, least = foot, squared
                feature = corner if share == 0 else (corner + 1) % 3 if share == 1 else 3 + corner
    return nearest, feature


@inlined
def _nodes_near(corners: Triangle, axis: int, width: float, count: int) -> tuple[int, int]:
    a, b, c = corners[0][axis], corners[1][axis], corners[2][axis]
    return max(int(np.ceil(min(a, b, c) - width)), 0), min(int(np.floor(max(a, b, c) + width)) + 1, count)


@inlined
def _middle(corners: Triangle) -> Vector:
    return between(between(corners[0], corners[1], 0.5), corners[2], 1 / 3)


@exact_kernel
def _measure_band(
    vertices: np.ndarray, faces: np.ndarray, normals: np.ndarray, borders: np.ndarray, swelling: np.ndarray,
    width: float, distance: np.ndarray, signed: np.ndarray, beyond: np.ndarray,
) -> None:  # fmt: skip
    """Each face claims the nodes round it to which no face was nearer."""
    for face in range(len(faces)):
        corners, normal = triangle(vertices, faces, face), row(normals[face], INTERIOR)
        middle, radius = _middle(corners), 0.0
        for corner in corners:
            radius = max(radius, np.sqrt(dot(minus(corner, middle), minus(corner, middle))))
        for i in range(*_nodes_near(corners, 0, width, distance.shape[0])):
            for j in range(*_nodes_near(corners, 1, width, distance.shape[1])):
                for k in range(*_nodes_near(corners, 2, width, distance.shape[2])):
                    node, best = (float(i), float(j), float(k)), distance[i, j, k]
                    offset = minus(node, middle)
                    if dot(offset, offset) >= (best + radius) ** 2 or abs(dot(offset, normal)) >= best:
                        continue
                    nearest, feature = _nearest(corners, normal, node)
                    offset = minus(node, nearest)
                    length = np.sqrt(dot(offset, offset))
                    if length < best:
                        height = dot(offset, row(normals[face], feature))
                        height = height if borders[face, feature] else np.copysign(length, height)
                        distance[i, j, k], signed[i, j, k] = length, height - swelling[face]
                        beyond[i, j, k] = np.sqrt(max(length**2 - height**2, 0.0))


@exact_kernel
def _measure_walls(
    vertices: np.ndarray, faces: np.ndarray, normals: np.ndarray, tree: BoxTree, thickness: np.ndarray
) -> None:
    """Lowers each face's `thickness` to the distance from its middle to a face behind it that looks the other way."""
    box, pending, found = np.empty((1, 6)), np.empty(2 * len(faces) + 2, np.int64), np.empty(len(faces) + 1, np.int64)
    for face in range(len(faces)):
        start, inward = _middle(triangle(vertices, faces, face)), scaled(row(normals[face], INTERIOR), -1.0)
        end = along(start, inward, thickness[face])
        for axis in range(3):
            box[0, axis], box[0, axis + 3] = min(start[axis], end[axis]), max(start[axis], end[axis])
        for index in range(touching(tree, box, pending, found)):
            other = tree.order[found[index]]
            corners, normal = triangle(vertices, faces, other), row(normals[other], INTERIOR)
            if dot(normal, inward) > OPPOSED:
                depth = dot(minus(corners[0], start), normal) / dot(normal, inward)
                if (
                    0 <= depth < thickness[face]
                    and _nearest(corners, normal, along(start, inward, depth))[1] == INTERIOR
                ):
                    thickness[face] = depth
