"""What a solid must be, as told by trimesh and by brute force. Nothing here uses lfopt's own tests of a mesh."""

import io

import numpy as np
import trimesh
from scipy.spatial import KDTree


def printed(mesh):
    """As a slicer gets it: rounded to float32 in an STL file, and welded by position."""
    vertices = mesh.vertices - mesh.vertices.mean(0)
    stl = trimesh.Trimesh(100 * vertices / np.ptp(vertices), mesh.faces, process=False).export(file_type="stl")
    return trimesh.load_mesh(io.BytesIO(stl), "stl")


def assert_valid(mesh):
    model = printed(mesh)
    assert (len(model.vertices), len(model.faces)) == (len(mesh.vertices), len(mesh.faces))
    assert model.is_watertight and model.is_winding_consistent and model.area_faces.min() > 0
    # Round a manifold vertex, the corners of its faces are joined into one fan.
    corners = [
        3 * faces[:, None] + (model.faces[faces, None] == model.face_adjacency_edges[..., None]).argmax(2)
        for faces in model.face_adjacency.T
    ]
    assert trimesh.graph.connected_component_labels(np.stack(corners, 2).reshape(-1, 2)).max() + 1 == len(mesh.vertices)
    piece = trimesh.graph.connected_component_labels(model.face_adjacency)
    volumes = np.bincount(piece, np.linalg.det(model.triangles))
    assert volumes.min() > 0.02 * volumes.max()  # an inner shell's is negative
    assert not crossings(model)


def crossings(model):
    """How often an edge passes through a face with which it shares no vertex, by the signs of volumes."""
    points, edges = model.vertices, model.edges_unique
    radii = np.linalg.norm(model.triangles - model.triangles_center[:, None], axis=2).max(1)
    # Points along the edges, at most `step` apart, find the edges that come near each face.
    step = np.median(model.edges_unique_length)
    counts = np.ceil(model.edges_unique_length / step).astype(int)
    edge = np.arange(len(edges)).repeat(counts)
    shares = ((np.arange(len(edge)) - (counts.cumsum() - counts)[edge] + 0.5) / counts[edge])[:, None]
    tree = KDTree((1 - shares) * points[edges[edge, 0]] + shares * points[edges[edge, 1]])
    near = tree.query_ball_point(model.triangles_center, radii + step / 2)
    faces, edges = model.faces.repeat(list(map(len, near)), axis=0), edges[edge[np.concatenate(near)]]
    apart = (faces[:, :, None] != edges[:, None]).all((1, 2))
    (a, b, c), (p, q) = points[faces[apart].T], points[edges[apart].T]

    def side(o, u, v, w):
        return np.sign((np.cross(u - o, v - o) * (w - o)).sum(1).round(12))  # coplanar points have no side

    through = side(a, b, c, p) * side(a, b, c, q) < 0
    a, b, c, p, q = (each[through] for each in (a, b, c, p, q))
    return (np.abs(side(p, q, a, b) + side(p, q, b, c) + side(p, q, c, a)) == 3).sum()


def holes(mesh):
    model = printed(mesh)
    return model.body_count - model.euler_number // 2


def volume(mesh):
    return trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).volume


def contains(mesh, point):
    """By the solid angles of the faces (Van Oosterom and Strackee 1983)."""
    corners = mesh.vertices[mesh.faces] - point
    corners /= np.linalg.norm(corners, axis=2, keepdims=True)
    return np.arctan2(np.linalg.det(corners), 1 + (corners * np.roll(corners, 1, axis=1)).sum((1, 2))).sum() > np.pi


def base_area(solid):
    heights = solid.mesh.vertices @ solid.up - solid.level
    rounding = 1e-9 * np.ptp(heights)
    assert heights.min() > -rounding
    return -(solid.mesh.area_normals()[(heights[solid.mesh.faces] < rounding).all(1)] @ solid.up).sum() / 2
