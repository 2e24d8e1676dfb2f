"""Meshes for the tests, and checks of them that share no code with `lfopt.meshing`."""

from collections import Counter

import numpy as np
import trimesh

from lfopt.meshing.half_edges import Edges
from lfopt.meshing.health import are_folded
from lfopt.meshing.plane import lattice_faces
from lfopt.scene import Mesh


def as_trimesh(mesh):
    return trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)


def sphere(subdivisions=2, radius=1.0, centre=(0, 0, 0)):
    shape = trimesh.creation.icosphere(subdivisions, radius)
    return Mesh(shape.vertices + centre, shape.faces)


def torus(centre=(0, 0, 0)):
    shape = trimesh.creation.torus(1.0, 0.35, major_sections=16, minor_sections=8)
    return Mesh(shape.vertices + centre, shape.faces)


def box(subdivisions=3):
    shape = trimesh.creation.box((1, 2, 3))
    for _ in range(subdivisions):
        shape = shape.subdivide()
    return Mesh(shape.vertices, shape.faces)


def sheet(side=16, height=lambda x, y: 0 * x, jitter=0.0):
    """The graph of `height` over the square −1..1. `jitter` is a share of the spacing, and spares the border."""
    places = np.stack(np.meshgrid(*[np.linspace(-1, 1, side)] * 2), -1)
    places[1:-1, 1:-1] += np.random.default_rng(0).uniform(-jitter, jitter, (side - 2, side - 2, 2)) * 2 / side
    x, y = places.reshape(-1, 2).T
    return Mesh(np.column_stack([x, y, height(x, y)]), lattice_faces(side, side))


def sieve(side=25):
    """A sheet with many holes."""
    mesh = sheet(side, lambda x, y: 0.2 * np.sin(3 * x) * y)
    cells = ((mesh.vertices[mesh.faces].mean(1)[:, :2] + 1) / 2 * (side - 1)).astype(int)
    return mesh.with_faces(~(cells % 3 == 1).all(1))


def slab_with_handles(side=13):
    """Two sieves, joined round the edge and through every hole."""
    top = sieve(side)
    count, edges = len(top.vertices), set(half_edges(top.faces))
    walls = [
        face for a, b in sorted(edges) if (b, a) not in edges for face in ([b, a, a + count], [b, a + count, b + count])
    ]
    return Mesh(
        np.vstack([top.vertices, top.vertices - [0, 0, 0.15]]),
        np.vstack([top.faces, top.faces[:, ::-1] + count, walls]),
    )


def joined(*meshes):
    starts = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes)])
    faces = [mesh.faces + start for mesh, start in zip(meshes, starts, strict=False)]
    return Mesh(np.vstack([mesh.vertices for mesh in meshes]), np.vstack(faces))


def shaken(mesh, spread, seed=0):
    return Mesh(mesh.vertices + np.random.default_rng(seed).normal(0, spread, mesh.vertices.shape), mesh.faces)


def tangle(seed, vertices=30, faces=120):
    """Random triples, with repeated corners, doubled faces and edges of many faces."""
    rng = np.random.default_rng(seed)
    return Mesh(rng.normal(size=(vertices, 3)), rng.integers(0, vertices, (faces, 3)))


def plain_metric(mesh):
    return np.tile(np.eye(3), (len(mesh.vertices), 1, 1))


def half_edges(faces):
    return [edge for a, b, c in faces.tolist() for edge in ((a, b), (b, c), (c, a))]


def folded_share(mesh):
    """Of the edges whose two faces run opposite ways, those where the normals differ by over 120 degrees."""
    edges, normals = half_edges(mesh.faces), as_trimesh(mesh).face_normals
    counts, face_of = Counter(edges), {edge: index // 3 for index, edge in enumerate(edges)}
    pairs = [(face_of[a, b], face_of[b, a]) for a, b in edges if a < b and counts[a, b] == counts[b, a] == 1]
    return np.mean([normals[one] @ normals[other] < -0.5 for one, other in pairs])


def assert_oriented_manifold(mesh):
    """No edge runs twice the same way, and the faces round every vertex form one fan."""
    assert max(Counter(half_edges(mesh.faces)).values()) == 1
    links = [{} for _ in mesh.vertices]
    for a, b, c in mesh.faces.tolist():
        assert len({a, b, c}) == 3
        links[a][b], links[b][c], links[c][a] = c, a, b
    for vertex, link in enumerate(links):
        assert link, f"no face uses vertex {vertex}"
        at = min(set(link) - set(link.values()) or link)
        while at in link:
            at = link.pop(at)
        assert not link, f"vertex {vertex} has several fans"


def folded_edges(mesh):
    """The two vertices [E, 2] of each edge whose two faces are folded back on each other."""
    edges = Edges(mesh.faces)
    one, other = edges.pairs()
    return edges.ends.T[one[are_folded(mesh, one, other)]]
