import json
import struct
import tracemalloc

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from lfopt.errors import InputError
from lfopt.formats import mesh_bytes, read_mesh
from lfopt.scene import Mesh

RANDOM = np.random.default_rng(0)
MESH = Mesh(RANDOM.normal(size=(6, 3)) + 1e3, [[4, 1, 2], [2, 1, 0], [0, 1, 5]], RANDOM.random(6))


@pytest.mark.parametrize("suffix", [".ply", ".obj", ".glb", ".PLY"])
def test_round_trip_keeps_order_and_others_can_read_it(suffix, tmp_path):
    path = tmp_path / f"maillé{suffix}"
    path.write_bytes(mesh_bytes(MESH, suffix))
    mesh = read_mesh(path)
    assert np.array_equal(mesh.faces, MESH.faces)
    np.testing.assert_allclose(mesh.vertices, MESH.vertices, rtol=1e-7 if suffix == ".glb" else 0)
    assert np.array_equal(mesh.depth_sigma, MESH.depth_sigma if suffix.lower() == ".ply" else None)
    np.testing.assert_allclose(trimesh.load_mesh(path).triangles, MESH.vertices[MESH.faces], rtol=1e-7)


def test_a_ply_is_single_precision_for_others_and_exact_for_lfopt(tmp_path):
    mesh = Mesh(np.vstack([RANDOM.normal(size=(5, 3)) * [1, 1e-9, 1e3], [0, -0.0, 2]]), MESH.faces, MESH.depth_sigma)
    (tmp_path / "a.ply").write_bytes(content := mesh_bytes(mesh, ".ply"))
    assert b"property float x" in content and b"double" not in content
    assert np.array_equal(trimesh.load_mesh(tmp_path / "a.ply", process=False).vertices, np.float32(mesh.vertices))
    read = read_mesh(tmp_path / "a.ply")
    assert read.vertices.tobytes() == mesh.vertices.tobytes() and np.array_equal(read.depth_sigma, mesh.depth_sigma)


@pytest.mark.parametrize("suffix", [".ply", ".glb"])
def test_map_coordinates_keep_their_precision_in_other_programs(suffix, tmp_path):
    mesh = Mesh(MESH.vertices + np.array([5e5, 4e6, 0]), MESH.faces)
    (tmp_path / f"a{suffix}").write_bytes(mesh_bytes(mesh, suffix))
    read = trimesh.load_mesh(tmp_path / f"a{suffix}", process=False)
    np.testing.assert_allclose(read.triangles, mesh.vertices[mesh.faces], rtol=0, atol=1e-6)


@pytest.mark.parametrize("suffix", [".glb", ".obj", ".ply"])
def test_vertices_repeated_for_their_normals_are_welded(suffix, tmp_path):
    torn = trimesh.creation.icosphere(1)
    torn.unmerge_vertices()
    torn.export(tmp_path / f"a{suffix}", **{"vertex_normal" if suffix == ".ply" else "include_normals": True})
    mesh = read_mesh(tmp_path / f"a{suffix}")
    assert len(mesh.vertices) == 42 and trimesh.Trimesh(mesh.vertices, mesh.faces, process=False).is_watertight
    np.testing.assert_allclose(mesh.vertices[mesh.faces], torn.triangles, atol=1e-6)


def test_obj_with_quads_seams_materials_and_negative_indices(tmp_path):
    text = "mtllib gone.mtl\nv 0 0 0\nv 1 0 0 # é\nv 1 1 0 .5 .5 .5\nv 0 1 0\nvt 0 0\nvt 1 1\nusemtl a\n"
    text += "f 1/1 2/1 3/1 4/1\no other\nv 2 2 2\nusemtl b\nf -1/2 2/2 1/2\n"
    (tmp_path / "a.obj").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    mesh = read_mesh(tmp_path / "a.obj")
    assert mesh.faces.tolist() == [[0, 1, 2], [0, 2, 3], [4, 1, 0]] and mesh.vertices[4].tolist() == [2, 2, 2]


def test_a_glb_scene_is_joined_with_its_transforms(tmp_path):
    scene = trimesh.Scene()
    for shift in (0, 10):
        scene.add_geometry(trimesh.creation.box(), transform=trimesh.transformations.translation_matrix([shift, 0, 0]))
    scene.export(tmp_path / "a.glb")
    mesh = read_mesh(tmp_path / "a.glb")
    assert len(mesh.faces) == 24 and mesh.vertices[:, 0].max() == 10.5


def polygon_file(path, vertices, polygons, encoding="ascii"):
    """An OBJ, or a PLY whose faces have properties before and after their corners, and that has an element more."""
    if path.suffix == ".obj":
        lines = [f"v {x} {y} {z}" for x, y, z in vertices] + ["f " + " ".join(str(i + 1) for i in p) for p in polygons]
        path.write_text("\n".join(lines))
        return path
    header = (
        f"ply\nformat {encoding} 1.0\ncomment end_header\nelement vertex {len(vertices)}\n"
        + "".join(f"property double {axis}\n" for axis in "xyz")
        + f"element face {len(polygons)}\nproperty uchar flags\nproperty list ushort uint vertex_indices\n"
        "property list uchar float texcoord\nelement edge 1\nproperty short crease\nend_header\n"
    )
    rows = [("3d", vertex) for vertex in vertices]
    rows += [(f"BH{len(p)}IB2f", (7, len(p), *p, 2, 0.5, 0.25)) for p in polygons] + [("h", (1,))]
    if encoding == "ascii":
        body = "".join(" ".join(map(str, values)) + "\n" for _, values in rows).encode()
    else:
        body = b"".join(struct.pack("<>"["big" in encoding] + layout, *values) for layout, values in rows)
    path.write_bytes(header.encode() + body)
    return path


CONCAVE = {
    "doorway": [(0, 0), (1, 0), (1, 1), (2, 1), (2, 0), (3, 0), (3, 3), (0, 3)],
    "dart": [(0, 0), (2, 1), (4, 0), (2, 3)],
    "comb": [(0, 0), (5, 0), (5, 4), (4, 4), (4, 1), (3, 1), (3, 4), (2, 4), (2, 1), (1, 1), (1, 4), (0, 4)],
    "window": [(0, 0), (3, 0), (3, 3), (0, 3), (0, 0), (1, 1), (1, 2), (2, 2), (2, 1), (1, 1)],
    "corners on a side": [(0, 0), (1, 0), (2, 0), (3, 0), (3, 2), (1, 2), (0, 2)],
}


@pytest.mark.parametrize("suffix", [".obj", ".ply"])
@pytest.mark.parametrize("shape", CONCAVE)
def test_a_concave_polygon_is_covered_exactly_from_any_corner_and_in_any_plane(shape, suffix, tmp_path):
    x, y = np.transpose(CONCAVE[shape])
    area = (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2  # the shoelace formula
    for first in range(len(x)):
        turn = Rotation.random(random_state=first).as_matrix() if first else np.eye(3)
        vertices = np.column_stack([x, y, 0 * x]) @ turn.T + 1000
        mesh = read_mesh(polygon_file(tmp_path / f"a{suffix}", vertices, [np.roll(range(len(x)), first)]))
        areas = mesh.area_normals() @ turn[:, 2] / 2
        assert areas.min() > -1e-9 and areas.sum() == pytest.approx(area)


@pytest.mark.parametrize("encoding", ["ascii", "binary_little_endian", "binary_big_endian"])
@pytest.mark.parametrize(
    ("polygons", "triangles"),
    [
        (
            [[0, 1, 2, 3], [1, 4, 2], [5, 6], [0, 3, 7, 6, 5]],
            [[0, 1, 2], [0, 2, 3], [1, 4, 2], [0, 3, 7], [0, 7, 6], [0, 6, 5]],
        ),
        ([[1, 4, 2], [0, 1, 2, 3]], [[1, 4, 2], [0, 1, 2], [0, 2, 3]]),
        ([[0, 1, 2, 3], [0, 3, 7, 5]], [[0, 1, 2], [0, 2, 3], [0, 3, 7], [0, 7, 5]]),
    ],
)
def test_a_ply_may_mix_polygons(polygons, triangles, encoding, tmp_path):
    vertices = [(x, y, 0) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (-1, 0), (-2, 0.5), (-1, 1)]]
    mesh = read_mesh(polygon_file(tmp_path / "a.ply", vertices, polygons, encoding))
    assert mesh.faces.tolist() == triangles and np.array_equal(mesh.vertices, vertices)


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")])
def test_a_ply_of_text_as_editors_save_it(encoding, ending, tmp_path):
    (tmp_path / "a.ply").write_bytes(ascii_ply().decode().replace("\n", ending).encode(encoding))
    assert read_mesh(tmp_path / "a.ply").vertices.tolist() == [[0, 0, 0], [1, 0, 0], [0, 1, 0]]


def edited_glb(mesh, change):
    content = mesh_bytes(mesh, ".glb")
    end = 20 + int.from_bytes(content[12:16], "little")
    document = json.loads(content[20:end])
    change(document)
    text = json.dumps(document).encode()
    text += b" " * (-len(text) % 4)
    return (
        struct.pack("<4sIII4s", b"glTF", 2, 20 + len(text) + len(content) - end, len(text), b"JSON")
        + text
        + content[end:]
    )


def test_nested_mirrored_instances_and_strips_are_read_as_another_library_reads_them(tmp_path):
    def change(document):
        document["meshes"].append({"primitives": [document["meshes"][0]["primitives"][0] | {"mode": 5}]})
        document["nodes"] = [
            {"children": [1, 2], "rotation": [0.5, -0.5, 0.5, 0.5], "translation": [1, 2, 3], "scale": [1, 2, 3]},
            {"mesh": 0, "scale": [-1, 1, 1]},
            {"mesh": 1, "matrix": [0, 1, 0, 0, -1, 0, 0, 0, 0, 0, 1, 0, 7, 8, 9, 1]},
            {"mesh": 0},  # in no scene
        ]

    def oriented_centres(vertices, faces):
        mesh = Mesh(vertices, faces)
        return sorted(np.hstack([mesh.vertices[mesh.faces].mean(1), mesh.area_normals()]).round(5).tolist())

    soup = Mesh(np.random.default_rng(0).normal(size=(6, 3)), [[0, 1, 2], [3, 4, 5]])
    (tmp_path / "a.glb").write_bytes(edited_glb(soup, change))
    ours, theirs = read_mesh(tmp_path / "a.glb"), trimesh.load(tmp_path / "a.glb", process=False).to_mesh()
    assert len(ours.faces) == 2 + 4
    np.testing.assert_allclose(
        oriented_centres(ours.vertices, ours.faces), oriented_centres(theirs.vertices, theirs.faces)
    )


@pytest.mark.parametrize(
    ("nodes", "copies", "words"),
    [
        ([{"children": list(range(1, 2501))}] + [{"mesh": 0}] * 2500, 1, "25,000,000 vertices.*limit"),
        ([{"mesh": 0}], 2500, "25,000,000 vertices.*limit"),
        ([{"children": list(range(1, 401))}] + [{"mesh": 0}] * 400, 400, "parts.*limit"),
        ([{"children": [index + 1] * 2} for index in range(60)] + [{"mesh": 0}], 1, "two parents"),
        ([{"children": [0], "mesh": 0}], 1, "its own ancestor"),
    ],
)
def test_a_small_glb_cannot_multiply_a_mesh_past_the_limits(nodes, copies, words, tmp_path):
    def change(document):
        document["nodes"] = nodes
        document["meshes"][0]["primitives"] *= copies

    (tmp_path / "a.glb").write_bytes(edited_glb(Mesh(RANDOM.random((10_000, 3)), [[0, 1, 2]]), change))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"a.glb.*{words}"):
            read_mesh(tmp_path / "a.glb")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def ascii_ply(vertices="0 0 0\n1 0 0\n0 1 0\n", faces="3 0 1 2\n", counts=(3, 1)):
    header = f"ply\nformat ascii 1.0\nelement vertex {counts[0]}\n" + "".join(f"property float {a}\n" for a in "xyz")
    header += f"element face {counts[1]}\nproperty list uchar int vertex_indices\nend_header\n"
    return (header + vertices + faces).encode()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.stl", b"solid", "must end in"),
        ("a.ply", b"", "no PLY header"),
        ("a.ply", ascii_ply(counts=(10**12, 1)), "limit"),
        ("a.ply", ascii_ply(counts=(10**7, 1)), "claims more"),
        ("a.ply", ascii_ply(counts=(3, 2)), "truncated"),
        ("a.ply", ascii_ply(faces="", counts=(3, 0)), "no triangles"),
        ("a.ply", ascii_ply(vertices="0 0 0 9\n1 0 0 9\n0 1 0 9\n"), "more numbers"),
        ("a.ply", ascii_ply(faces="3 0 1 7\n"), "index"),
        ("a.ply", ascii_ply(vertices="0 0 nan\n1 0 0\n0 1 0\n"), "NaN"),
        ("a.ply", mesh_bytes(MESH, ".ply")[:-5], "truncated"),
        ("a.glb", mesh_bytes(MESH, ".glb")[:-5], "truncated"),
        ("a.obj", b"v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 9\n", "index"),
        ("a.obj", b"v 0 0 0\nv 1 0\nv 0 1 0\nf 1 2 3\n", "line 2"),
        ("a.obj", b"v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2", "line 4"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults(name, content, words, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{words}"):
        read_mesh(tmp_path / name)
