"""The parts of which an asset is packed."""

import zlib
from dataclasses import replace

import numpy as np
import pytest
import trimesh

import lfopt
from lfopt.export.arrangement import find_arrangement
from lfopt.export.asset import photographs
from lfopt.export.asset.contents import Lumigraph
from lfopt.export.asset.coverage import ranked_views
from lfopt.export.asset.extension import read_lumigraph
from lfopt.export.asset.packed_mesh import PackedMesh, in_spiral_order, packed_triples, unpacked_triples
from lfopt.export.asset.packing import Limits, pack
from lfopt.export.asset.photographs import Encoder, decoded
from lfopt.export.asset.sizes import byte_count, size_text
from lfopt.lumigraph import Blend
from lfopt.metrics.image import psnr
from lfopt.synthetic.rigs import facing_camera
from tests.report.made_runs import true_mesh

FIELD = lfopt.synthetic_field("relief", "forward", size=96, height=72, views=9)
_BALL = trimesh.creation.icosphere(4, radius=0.5)
BALL = lfopt.Mesh(_BALL.vertices, _BALL.faces)


@pytest.mark.parametrize(
    ("size", "count"),
    [("5MB", 5_000_000), (" 1.1 mb", 1_100_000), ("800k", 800_000), ("2MiB", 2**21), ("123", 123), (4e6, 4_000_000)],
)
def test_a_size_is_read_as_people_write_it(size, count):
    assert byte_count(size) == count


@pytest.mark.parametrize("size", ["", "MB", "-5MB", "0", "5 apples", "1,5MB", "5iB", 0, -1, float("nan"), True, [5]])
def test_what_is_no_size_is_refused(size):
    with pytest.raises(lfopt.InputError, match="such as 5MB"):
        byte_count(size)


def test_a_size_as_printed_is_never_less_and_hardly_more():
    for count in [1, 999, 1000, 1001, 999_001, 5_000_000, *np.random.default_rng(0).integers(1, 2**31, 200).tolist()]:
        assert count <= byte_count(size_text(count)) <= 1.01 * count


def test_triples_unpack_as_the_specification_says():
    triples = np.random.default_rng(0).integers(-(2**29), 2**29, (50, 3))
    planes, values = zlib.decompress(packed_triples(triples)), []
    for at in range(150):
        folded = int.from_bytes(planes[at::150], "little")
        values.append((folded >> 1 ^ -(folded & 1)) + (values[at - 3] if at >= 3 else 0))
    assert values == triples.ravel().tolist() == unpacked_triples(packed_triples(triples)).ravel().tolist()


def corners(mesh):
    """The faces with their winding, whatever their order and their first corners."""
    faces = [list(map(tuple, face)) for face in mesh.vertices[mesh.faces].tolist()]
    return sorted(min(face[at:] + face[:at] for at in range(3)) for face in faces)


def test_the_spiral_order_keeps_the_faces_and_packs_them_smaller():
    spiral = in_spiral_order(BALL)
    assert corners(spiral) == corners(BALL)
    assert PackedMesh.of(spiral, 1e-4).size < 0.7 * PackedMesh.of(BALL, 1e-4).size


def test_the_spiral_order_keeps_faces_that_form_no_surface():
    random = np.random.default_rng(0)
    soup = lfopt.Mesh(random.normal(size=(30, 3)), [random.choice(25, 3, replace=False) for _ in range(200)])
    assert corners(in_spiral_order(soup)) == corners(soup)


def test_the_first_views_see_all_sides_though_most_stand_together():
    turns = [*range(12), 120, 240]
    order = ranked_views([facing_camera(64, 48, 10, turn) for turn in turns], BALL, fill=False)
    assert sorted(order) == list(range(14))
    assert sorted(order[:3])[1:] == [12, 13]


def total(files):
    return sum(len(file.content) for file in files)


@pytest.mark.parametrize(
    ("quick", "has_avif", "kinds"),
    [(False, True, ["avif", "avif"]), (False, False, ["webp", "webp"]), (True, True, ["webp", "jpeg"])],
)
def test_each_format_keeps_colours_and_masks(monkeypatch, quick, has_avif, kinds):
    monkeypatch.setattr(photographs, "_writes_avif", lambda: has_avif)
    masked = FIELD.views[0].rgba().copy()
    masked[20:40, 30:60, 3] = 0
    views = [replace(FIELD.views[0], read=lambda: masked), FIELD.views[1]]
    files = Encoder(views, np.inf, quick).within(np.inf, views, total)
    assert [file.mime_type for file in files] == [f"image/{kind}" for kind in kinds]
    for view, file in zip(views, files, strict=True):
        least = 30 if file.mime_type == "image/webp" else 36  # WebP has its colour at half the resolution
        assert psnr(decoded(file.content)[..., :3], view.rgba()[..., :3], view.rgba()[..., 3]) > least
    assert np.abs(decoded(files[0].content)[..., 3].astype(int) - masked[..., 3]).max() <= 3


@pytest.mark.parametrize("size", [8000, 12_000, 25_000])
def test_photographs_fill_a_size(size):
    files = Encoder(FIELD.views, np.inf, quick=True).within(size, FIELD.views, total)
    assert 0.95 * size <= total(files) <= size
    for file in files:
        assert decoded(file.content).shape[:2] == (file.camera.height, file.camera.width)


def test_a_quick_asset_keeps_its_limits_and_every_place_to_stand_at():
    *views, spare = FIELD.views
    mesh, start = true_mesh(FIELD, views[4], 2), views[0].camera
    arrangement = find_arrangement([view.camera for view in views], start, mesh)
    scene = Lumigraph(views, mesh, Blend(2), arrangement, start, cameras={"<b>": spare.camera}, meshes={"ball": BALL})
    asset = pack(scene, Limits(size=60_000, photographs=4, side=48, faces=2000, quick=True), every_camera=True)
    read = read_lumigraph(asset.content)
    assert len(asset.content) <= 60_000 and len(asset.notes) == 3
    assert [view.rgba().shape for view in read.views] == [(36, 48, 4)] * 4
    assert read.views[0].name == views[0].name
    assert {*read.cameras, *(view.name for view in read.views)} == {"<b>", *(view.name for view in views)}
    assert 1500 < len(read.mesh.faces) <= 2000 and 1500 < len(read.meshes["ball"].faces) <= 2000
