"""Meshes as deflated whole numbers."""

import zlib
from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from lfopt.scene import Mesh

FARTHEST_STEP = 2**29  # in steps; the difference of two, with its sign bit, still fits 32 bits


@dataclass(frozen=True, eq=False)
class PackedMesh:
    """Packed triples. A vertex is its triple times `step`."""

    vertices: bytes
    faces: bytes
    vertex_count: int
    face_count: int
    step: float

    @classmethod
    def of(cls, mesh: Mesh, step: float, level: int = zlib.Z_DEFAULT_COMPRESSION) -> "PackedMesh":
        steps = np.rint(mesh.vertices / step).clip(-FARTHEST_STEP, FARTHEST_STEP)
        return cls(packed_triples(steps, level), packed_triples(mesh.faces, level), len(steps), len(mesh.faces), step)

    @property
    def size(self) -> int:
        return len(self.vertices) + len(self.faces)


def in_spiral_order(mesh: Mesh) -> Mesh:
    """The same faces, with the vertices numbered ring by ring. Its faces then pack into less than half the bytes."""
    order = _spiral(mesh.faces.tolist())
    numbers = np.zeros(len(mesh.vertices), np.int32)
    numbers[order] = np.arange(len(order))
    faces = numbers[mesh.faces]
    faces = np.take_along_axis(faces, (faces.argmin(1)[:, None] + np.arange(3)) % 3, 1)
    return Mesh(mesh.vertices[order], faces[np.lexsort(faces.T[::-1])])


def _spiral(faces: list[list[int]]) -> list[int]:
    """Breadth first, going counter-clockwise round each vertex from the neighbour that led to it."""
    following: defaultdict[int, dict[int, int]] = defaultdict(dict)
    for a, b, c in faces:
        following[a][b], following[b][c], following[c][a] = c, a, b
    reached: dict[int, None] = {}
    for seed in following:
        waiting = deque([] if seed in reached else [(seed, -1)])
        reached[seed] = None
        while waiting:
            vertex, neighbour = waiting.popleft()
            fan = following[vertex]
            while fan:
                neighbour = fan.pop(neighbour) if neighbour in fan else next(iter(fan))
                if neighbour not in reached:
                    reached[neighbour] = None
                    waiting.append((neighbour, vertex))
    return list(reached)


def packed_triples(triples: np.ndarray, level: int = zlib.Z_DEFAULT_COMPRESSION) -> bytes:
    """Whole numbers [N, 3], deflated.

    Each row is stored as its difference from the last, with the sign in the lowest bit, and then byte plane by byte
    plane, so that the high planes are runs of zeros.
    """
    steps: np.ndarray = np.diff(triples.astype(np.int32), axis=0, prepend=np.zeros((1, 3), np.int32))
    folded = ((steps << 1) ^ (steps >> 31)).astype("<i4", order="C")
    return zlib.compress(folded.view(np.uint8).reshape(-1, 4).T.tobytes(), level)


def unpacked_triples(content: bytes | memoryview) -> np.ndarray:
    planes = np.frombuffer(zlib.decompress(content), np.uint8).reshape(4, -1)
    folded = np.ascontiguousarray(planes.T).view("<u4").astype(np.int64).reshape(-1, 3)
    return np.cumsum((folded >> 1) ^ -(folded & 1), axis=0)
