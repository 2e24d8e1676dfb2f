"""Solids from `lfopt.write_model`: their pose and size, as each format's own library reads them."""

import io
import json
import logging
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from PIL import Image
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

import lfopt
from lfopt.api.settings import Settings
from lfopt.api.staging import arrangement_of
from lfopt.cli import app
from lfopt.formats import png_bytes, transforms_json
from lfopt.formats.mesh_encoding import Texture
from lfopt.formats.print_files import three_mf_bytes
from lfopt.isolation.cut import Cut, Mask
from lfopt.lumigraph import rasterize
from lfopt.scene.plane import Plane
from lfopt.scene.sensor_depth import SensorDepth
from lfopt.synthetic.rigs import facing_camera
from scripts.bench.models import draw_model
from tests.report.made_runs import made_result

# A box stands on the plane y = FLOOR, askew to the first camera. The world is tilted against that.
WIDTH, HEIGHT, DEPTH, FLOOR = 1.2, 1.0, 0.6, -0.5
TILT = Rotation.from_rotvec([0.3, -1.1, 2]).as_matrix()
ASKEW = Rotation.from_euler("y", 20, degrees=True).as_matrix()
PLACE = np.array([0.1, 0, -0.2])
_BOX = trimesh.creation.box([WIDTH, HEIGHT, DEPTH]).subdivide().subdivide()


def in_world(points):
    """From the box's own frame."""
    return (np.asarray(points) @ ASKEW.T + PLACE) @ TILT.T


BOX = lfopt.Mesh(in_world(_BOX.vertices), _BOX.faces)


def photograph(camera):
    shown = rasterize(BOX, camera).triangle >= 0
    return (shown[..., None] * np.array([200, 80, 40, 255])).astype(np.uint8)


def saved_run(folder, mesh, cutouts=True, channels=4):
    cameras = [facing_camera(128, 96, 25, turn) for turn in range(0, 360, 45)]
    cameras = [replace(camera, R=camera.R @ TILT.T) for camera in cameras]
    views = [
        lfopt.View(f"view{index}", camera, lambda camera=camera: photograph(camera)[..., :channels].copy())
        for index, camera in enumerate(cameras)
    ]
    truth = {view.name: lambda: np.full((96, 128), 4.0) for view in views}
    field = lfopt.LightField(views, depth_range=(2, 6), cutouts=cutouts, true_depth=truth)
    result = made_result(field, stride=8, mesh=mesh, initial=mesh, reference="view0")
    field = replace(field, true_depth={})
    return lfopt.open_run(replace(result, field=field).save(folder, report=False), field)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """As an isolated run is."""
    run = saved_run(tmp_path_factory.mktemp("box") / "run", BOX)
    return replace(run, metrics=run.metrics | {"subject": {"up": TILT[:, 1].tolist(), "level": FLOOR}})


def written(run, path, **keywords):
    return trimesh.load_mesh(lfopt.write_model(run, path, **keywords)[0])


def pixel(run, point):
    return (run.field.view("view0").camera.project(in_world(point))[0] - 0.5).tolist()


def test_an_stl_stands_squarely_on_its_base_in_millimetres_with_z_up(run, tmp_path):
    model = written(run, tmp_path / "a.stl", height=80)
    assert model.is_volume and model.volume == pytest.approx(96 * 48 * 80, rel=0.01)
    np.testing.assert_allclose(model.bounds, [[-48, -24, 0], [48, 24, 80]], atol=0.01)
    with (tmp_path / "a.stl").open("rb") as file:
        facets = trimesh.exchange.stl.load_stl_binary(file)
    np.testing.assert_allclose(facets["face_normals"], model.face_normals, atol=1e-5)


@pytest.mark.parametrize("suffix", [".glb", ".obj", ".ply"])
def test_other_models_are_in_metres_with_y_up(run, tmp_path, suffix):
    model = written(run, tmp_path / f"a{suffix}", height=np.float32(80))
    np.testing.assert_allclose(model.bounds, [[-0.048, 0, -0.024], [0.048, 0.08, 0.024]], atol=1e-5)


@pytest.mark.parametrize(("name", "towards"), [("a.stl", [0, -1, 0]), ("a.ply", [0, 0, 1])])
def test_the_view_that_is_named_sees_the_front(run, tmp_path, name, towards):
    model = trimesh.load_mesh(lfopt.write_model(run, tmp_path / name, view="view2")[0], process=False)
    facing = BOX.area_normals() @ TILT[:, 0] / np.linalg.norm(BOX.area_normals(), axis=1)  # view2 stands on +x
    np.testing.assert_allclose(model.face_normals @ towards, facing, atol=1e-4)


def read_3mf(path):
    lib3mf = pytest.importorskip("lib3mf")
    model = lib3mf.get_wrapper().CreateModel()
    reader = model.QueryReader("3mf")
    reader.SetStrictModeActive(True)
    reader.ReadFromFile(str(path))
    assert reader.GetWarningCount() == 0 and model.GetUnit() == lib3mf.ModelUnit.MilliMeter
    objects = model.GetMeshObjects()
    assert objects.Count() == model.GetBuildItems().Count() == 1 and objects.MoveNext()
    return model, objects.GetCurrentMeshObject()


def test_lib3mf_takes_a_3mf_for_a_solid_of_the_size_asked(run, tmp_path):
    _, solid = read_3mf(lfopt.write_model(run, tmp_path / "a.3mf", height=80)[0])
    assert solid.IsManifoldAndOriented()
    vertices = np.array([vertex.Coordinates[:] for vertex in solid.GetVertices()])
    np.testing.assert_allclose([vertices.min(0), vertices.max(0)], [[-48, -24, 0], [48, 24, 80]], atol=0.01)


def test_each_corner_of_a_3mf_has_its_own_place_in_the_texture(tmp_path):
    uv = np.random.default_rng(0).uniform(size=(len(BOX.faces), 3, 2))
    (tmp_path / "a.3mf").write_bytes(three_mf_bytes(BOX, Texture(uv, np.full((16, 16, 3), (9, 99, 199), np.uint8))))
    model, solid = read_3mf(tmp_path / "a.3mf")
    corners = solid.GetAllTriangleProperties()
    group = model.GetTexture2DGroupByID(corners[0].ResourceID)
    places = [[group.GetTex2Coord(index) for index in face.PropertyIDs] for face in corners]
    np.testing.assert_allclose([[(at.U, 1 - at.V) for at in face] for face in places], uv, atol=1e-6)
    image = Image.open(io.BytesIO(bytes(group.GetTexture2D().GetAttachment().WriteToBuffer())))
    np.testing.assert_allclose(image.getpixel((3, 3)), (9, 99, 199), atol=2)


def test_without_a_size_a_print_is_100_mm_long_and_a_glb_keeps_its_lengths(run, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "lfopt"):
        assert written(run, tmp_path / "a.stl").extents.max() == pytest.approx(100)
    assert [record.levelno for record in caplog.records if "100 mm" in record.getMessage()] == [logging.INFO]
    np.testing.assert_allclose(written(run, tmp_path / "a.glb").extents, [WIDTH, HEIGHT, DEPTH], atol=1e-3)


def test_a_capture_with_a_depth_sensor_is_printed_at_its_true_size(run, tmp_path):
    views = [replace(view, sensor_depth=SensorDepth) for view in run.field.views]
    measured = replace(run, data=replace(run.field, views=views))
    assert written(measured, tmp_path / "a.stl").extents[2] == pytest.approx(1000 * HEIGHT)


def test_the_data_sets_frame_is_kept_in_a_print_too(run, tmp_path):
    model = trimesh.load_mesh(lfopt.write_model(run, tmp_path / "a.stl", coordinates="dataset")[0], process=False)
    np.testing.assert_allclose(model.triangles, BOX.vertices[BOX.faces], atol=1e-6)


@pytest.mark.parametrize(
    ("one", "other", "tolerance"),
    [
        pytest.param([-0.4, 0.2, 0.3], [0.4, -0.2, 0.3], 1e-4, id="on the object"),
        pytest.param([-0.9, FLOOR, 0.6], [0.7, FLOOR, 0.8], 1e-4, id="on the table"),
        pytest.param([-0.62, 0.5, -0.32], [0.62, 0.5, -0.32], 0.02, id="just beyond the contour"),
    ],
)
def test_a_known_distance_gives_the_size(run, tmp_path, one, other, tolerance):
    distance = ("view0", *pixel(run, one), *pixel(run, other), 50 * np.linalg.norm(np.subtract(one, other)))
    assert written(run, tmp_path / "a.stl", distance=distance).extents[2] == pytest.approx(50 * HEIGHT, rel=tolerance)


def test_a_solids_camera_shows_all_of_it_and_turns_round_its_middle(run, tmp_path):
    content = lfopt.write_model(run, tmp_path / "a.glb", height=80)[0].read_bytes()
    document = json.loads(content[20 : 20 + int.from_bytes(content[12:16], "little")])
    node, lens = document["nodes"][1], document["cameras"][0]["perspective"]
    pose = np.reshape(node["matrix"], (4, 4)).T
    np.testing.assert_allclose(pose[:3, 3] - node["extras"]["distance"] * pose[:3, 2], [0, 0.04, 0], atol=0.005)
    x, y, z = ((trimesh.load_mesh(tmp_path / "a.glb").vertices - pose[:3, 3]) @ pose[:3, :3]).T
    assert 0.7 < max(np.abs(x / z).max() / lens["aspectRatio"], np.abs(y / z).max()) / np.tan(lens["yfov"] / 2) < 1


@pytest.mark.slow
@pytest.mark.parametrize("surround", [{}, {"cutouts": False, "channels": 3}], ids=["cut out", "on black"])
def test_an_object_without_a_bottom_is_closed(tmp_path, surround):
    run = saved_run(tmp_path / "run", BOX.with_faces(_BOX.face_normals[:, 1] > -0.5), **surround)
    assert not written(run, tmp_path / "open.ply").is_watertight
    model = written(run, tmp_path / "a.ply", closed=True, height=80)
    assert model.is_volume and model.volume == pytest.approx(0.096 * 0.048 * 0.08, rel=0.1)
    assert model.bounds[:, 1] == pytest.approx([0, 0.08], abs=1e-6)


def test_what_hung_on_a_wall_stays_upright_but_is_printed_on_its_back(run, tmp_path):
    outwards = TILT @ ASKEW[:, 2]
    wall = {"up": outwards.tolist(), "level": float(in_world([0, 0, -DEPTH / 2]) @ outwards)}
    hung = replace(run, metrics=run.metrics | {"subject": wall})
    np.testing.assert_allclose(arrangement_of(hung).up, TILT[:, 1], atol=1e-4)  # which movies turn about
    upright = written(hung, tmp_path / "a.ply", height=80)
    np.testing.assert_allclose(upright.bounds, [[-0.048, 0, -0.024], [0.048, 0.08, 0.024]], atol=1e-5)
    lying = written(hung, tmp_path / "a.stl", height=80)
    np.testing.assert_allclose(lying.bounds, [[-48, -40, 0], [48, 40, 48]], atol=0.01)
    off_the_wall = 80 * (BOX.vertices @ outwards - wall["level"])
    np.testing.assert_allclose(lying.triangles[..., 2], off_the_wall[BOX.faces], atol=0.01)


def striped(camera):
    """The box in stripes that a quarter of this size cannot show."""
    inverse_depth = rasterize(BOX, camera).inverse_depth
    heights = camera.unproject(camera.pixel_centres(), 1 / inverse_depth.clip(0.1)) @ TILT[:, 1]
    return np.repeat((inverse_depth > 0) * (128 + 100 * np.sin(100 * heights)), 3).reshape(384, 512, 3).astype(np.uint8)


@pytest.fixture(scope="module")
def reduced(run, tmp_path_factory):
    """An isolated run whose views are a quarter of the size of their files."""
    folder = tmp_path_factory.mktemp("files")
    cameras = {f"{view.name}.png": view.camera.resized(512, 384) for view in run.field.views}
    for name, camera in cameras.items():
        (folder / name).write_bytes(png_bytes(striped(camera)))
    (folder / "transforms.json").write_text(transforms_json(cameras), encoding="utf-8")
    scene = lfopt.load(folder, downscale=4)
    masks = {view.name: Mask.of(rasterize(BOX, view.camera).triangle >= 0, view.camera) for view in scene.views}
    cut, truth = Cut(scene, masks, finer=True), {name: lambda: np.full((96, 128), 4.0) for name in masks}
    field = replace(cut.cut_outs(), true_depth=truth, depth_range=(2, 6))
    result = made_result(field, stride=8, mesh=BOX, reference="view0", subject=Plane(TILT[:, 1], FLOOR))
    return replace(result, _cut=cut)


def test_an_isolated_objects_pixels_are_picked_in_the_file_not_in_its_cut_out(reduced, tmp_path):
    camera = reduced.field.view("view0").camera.resized(512, 384)
    pixels = camera.project(in_world([[-0.4, 0.2, 0.3], [0.4, -0.4, 0.3]]))[0] - 0.5
    model = written(reduced, tmp_path / "a.stl", distance=("view0.png", *pixels.ravel(), 50))
    assert model.extents[2] == pytest.approx(50 * HEIGHT, rel=1e-3)


@pytest.mark.slow
def test_an_isolated_objects_texture_has_the_detail_of_the_files(reduced, tmp_path):
    camera = reduced.field.view("view0").camera.resized(512, 384)

    def error(run):
        (path,) = lfopt.write_model(run, tmp_path / "a.glb", coordinates="dataset", overwrite=True)
        drawn, covered = draw_model(trimesh.load(path, process=False).to_geometry(), camera)
        return np.abs(drawn.astype(int) - striped(camera))[covered].mean()

    assert error(reduced) < 0.7 * error(replace(reduced, _cut=None))


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    settings = Settings(synthetic={"scene": "plane", "size": 64, "height": 48, "views": 4})
    result = made_result(lfopt.synthetic_field(**settings.synthetic), settings=settings)
    return lfopt.open_run(result.save(tmp_path_factory.mktemp("scene") / "run", report=False))


def test_the_command_sizes_an_open_scene_and_says_so(scene, tmp_path):
    view = scene.field.view("view001")
    one, other = (
        view.camera.unproject(np.array([x, 20]) + 0.5, scene.field.true_depth[view.name]()[20, x]) for x in (12, 50)
    )
    flags = ["--distance", view.name, 12, 20, 50, 20, 200 * np.linalg.norm(one - other)]
    outcome = CliRunner().invoke(app, list(map(str, ["render", scene.folder, "--out", tmp_path / "a.ply", *flags])))
    model = trimesh.load_mesh(tmp_path / "a.ply")
    assert model.area == pytest.approx(0.2**2 * np.linalg.norm(scene.mesh.area_normals(), axis=1).sum() / 2, rel=0.01)
    width, height, _ = 1000 * model.extents
    last = outcome.stdout.splitlines()[-1]
    assert last.startswith(f"Wrote {tmp_path / 'a.ply'} ({width:.1f} mm wide") and f"{height:.1f} mm high" in last


@pytest.mark.parametrize(("name", "keywords"), [("a.stl", {}), ("a.3mf", {}), ("a.glb", {"closed": True})])
def test_a_whole_scene_is_not_closed(scene, tmp_path, name, keywords):
    with pytest.raises(lfopt.InputError, match=r"whole scene.*isolate="):
        lfopt.write_model(scene, tmp_path / name, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *(({"height": bad}, "number of millimetres") for bad in (0, -80, np.nan, np.inf, True, "80")),
        ({"height": 80, "distance": ("view0", 1, 2, 3, 4, 5)}, "Keep one"),
        ({"height": 80, "coordinates": "dataset"}, "takes no size"),
        ({"texture_size": 512}, "no colours"),
        ({"distance": 150}, "a view's name"),
        ({"distance": (50, 50, 70, 50, 10)}, "a view's name"),
        ({"distance": ("view0", 50, 50, 70, 50, 0)}, "number of millimetres"),
        ({"distance": ("view0", 50, 50, 50, 50, 10)}, "the same"),
        ({"distance": ("view0", 50, 50, 128, 50, 10)}, "128 wide and 96 high"),
        ({"distance": ("view0", 50, 50, np.nan, 50, 10)}, "outside"),
        ({"distance": ("view0", 50, 50, 2, 0, 10)}, "no surface at the pixel 2 0"),
        ({"distance": ("view00", 50, 50, 70, 50, 10)}, "Try view0"),
    ],
)
def test_a_bad_size_gets_a_message_and_no_file(run, tmp_path, keywords, message):
    with pytest.raises(lfopt.InputError, match=message):
        lfopt.write_model(run, tmp_path / "a.stl", **keywords)
    assert not list(tmp_path.iterdir())
