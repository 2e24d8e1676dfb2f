"""Contours, cameras, batches and `torch.func`, against finite differences in float64. With -s it prints the errors."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
import trimesh
from scipy.spatial.transform import Rotation
from torch.autograd import forward_ad
from torch.func import grad, jacfwd, jacrev, jvp, vmap

import lfopt
from lfopt import DifferentiableCamera, DifferentiableRenderer, InputError, Mesh
from lfopt.lumigraph.renderer import barycentrics, rasterize
from lfopt.meshing.plane import flat_mesh
from tests.lumigraph import twins
from tests.lumigraph.torch.fake_gpu import fake_gpus
from tests.lumigraph.torch.problems import as_field, relative_error, scene

TINY_STEP = 1e-7  # world units, radians, or a share of the focal length
CAMERA = twins.camera_at((0, 0, 0), (0.02, -0.01, 0.03), focal=90, width=80, height=64)
PIXEL = 2 / 90  # world units at the foreground's depth
OUTPUTS = ("colour", "depth", "mask", "normals")


def tensor(array):
    return torch.tensor(array, dtype=torch.float64)


def joined(front, back):
    return Mesh([*front.vertices, *back.vertices], [*front.faces, *(back.faces + len(front.vertices))])


def unwelded(mesh):
    return Mesh(mesh.vertices[mesh.faces].reshape(-1, 3), np.arange(mesh.faces.size).reshape(-1, 3))


def ball(subdivisions):
    sphere = trimesh.creation.icosphere(subdivisions, 0.45)
    return Mesh(
        Rotation.from_rotvec((0.3, 0.2, 0.1)).apply(np.array(sphere.vertices)) + np.array([0.03, -0.04, 2]),
        sphere.faces,
    )


def panel(size):
    flat = flat_mesh(CAMERA, 2.0, size)
    return Mesh(
        Rotation.from_rotvec((0.1, 0.2, 0.3)).apply((flat.vertices - (0, 0, 2)) * 0.5) + np.array([0, 0, 2]), flat.faces
    )


# The dense ones have faces of about a pixel, or less.
SHAPES = {
    "coarse ball": lambda: ball(1),
    "dense ball": lambda: ball(4),
    "unwelded ball": lambda: unwelded(ball(3)),
    "coarse panel": lambda: panel(2),
    "dense panel": lambda: panel(36),
    "unwelded panel": lambda: unwelded(panel(12)),
}
WALL = flat_mesh(CAMERA.widened(30), 4.0, 3)
WALL = Mesh(WALL.vertices, WALL.faces[:, ::-1])  # facing away, or its normals would cancel the foreground's in a sum


@cache
def ramps():
    """Sources whose colours rise across the image, so that a wrong depth changes every pixel's colour the same way."""
    centres = [(0.3, 0.02, 0), (0.45, 0.2, 0), (0.4, -0.25, 0)]
    cameras = [twins.camera_at(centre, focal=90, width=140, height=110) for centre in centres]
    x, y = cameras[0].pixel_centres().transpose(2, 0, 1)
    images = [np.dstack([1.4 * x + 25 * i, x + y, 250 - 1.4 * x - 25 * i]).round().astype(np.uint8) for i in range(3)]
    return as_field(cameras, images)


def device_of(backend):
    return None if backend.name == "nvdiffrast" else backend.workspace.device


def central(function, step):
    return (function(tensor(step)) - function(tensor(-step))) / (2 * step)


def derivative(function, at=0.0):
    return jvp(function, (tensor(at),), (tensor(1.0),))[1]


def check(label, ours, theirs, bound):
    error = relative_error(np.asarray(ours), np.asarray(theirs))
    print(f"{label}: {error:.2g}")
    assert error < bound, label


@pytest.mark.slow
@pytest.mark.parametrize("wall", [False, True], ids=["empty space", "wall"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_shifted_object_changes_the_images_as_in_the_plain_renderer(shape, wall):
    front = SHAPES[shape]()
    mesh = joined(front, WALL) if wall else front
    renderer = DifferentiableRenderer(ramps(), mesh, fill=False, device="cpu")
    move = tensor(np.outer(np.arange(len(mesh.vertices)) < len(front.vertices), (0.8, 0.6, 0)) * PIXEL)
    x, y = tensor(CAMERA.pixel_centres() - (40, 32)).unbind(2)
    weight = ((0.8 * x + 0.6 * y) / 15).tanh()[..., None]

    def sums(pixels, silhouettes):
        images = renderer.batch(tensor(mesh.vertices) + pixels * move, [CAMERA], silhouettes=silhouettes)
        return torch.cat([(weight * image.reshape(64, 80, -1)).sum((0, 1)) for image in images])

    ours = derivative(lambda pixels: sums(pixels, True))
    for label, silhouettes, step in (("own", True, 1e-5), ("plain", False, 1.0)):
        theirs = central(lambda pixels, silhouettes=silhouettes: sums(pixels, silhouettes), step)
        for name, a, b in zip(OUTPUTS, ours.split([3, 1, 1, 3]), theirs.split([3, 1, 1, 3]), strict=True):
            if wall and name == "mask":
                assert a == b == 0
            else:
                check(f"{shape}, wall {wall}, {name}, {label}", a, b, 1e-3 if silhouettes else 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["coarse ball", "dense ball"])
def test_the_fill_plane_moves_as_the_median_does_over_a_longer_step(shape):
    mesh = SHAPES[shape]()
    renderer = DifferentiableRenderer(ramps(), mesh, device="cpu")

    def corner(pixels, silhouettes):
        vertices = tensor(mesh.vertices) + pixels * tensor([1, 0.5, 1]) * PIXEL
        return renderer(vertices, CAMERA, silhouettes=silhouettes)[:10, :20].sum((0, 1))

    check(f"fill, {shape}", derivative(lambda s: corner(s, True)), central(lambda s: corner(s, False), 2.0), 0.1)


@pytest.mark.parametrize("corners", [[(10, 10), (30, 10), (30, 25), (10, 25)], [(20, 5), (32, 17), (20, 29), (8, 17)]])
@pytest.mark.parametrize("offset", [0.0, 0.5, 0.52, 0.2])
def test_contours_on_the_pixel_grid_and_on_its_diagonals_count_once(backend, corners, offset):
    camera = lfopt.Camera(np.diag([32.0, 32, 1]), np.eye(3), np.zeros(3), 44, 33)
    mesh = Mesh(camera.unproject(np.add(corners, offset), 2.0), [[0, 1, 2], [0, 3, 2]])  # wound both ways
    renderer = DifferentiableRenderer(None, mesh, silhouettes=True, backend=backend.name, device=device_of(backend))
    vertices, scale = torch.tensor(mesh.vertices, dtype=torch.float32), torch.ones((), requires_grad=True)
    spread = (vertices - vertices.mean(0)) * scale
    area = renderer.batch(vertices.mean(0) + spread, [camera], colour=False).mask.sum()
    area.backward()
    expected = np.linalg.norm(mesh.area_normals(), axis=1).sum() / 2 * 16**2
    assert area.item() == pytest.approx(expected, rel=0.02) and scale.grad.item() == pytest.approx(
        2 * expected, rel=0.06
    )


def test_a_contour_that_passes_behind_the_camera_has_its_gradient():
    mesh = Mesh([(-0.5, 0.4, -1), (0.6, 0.4, -1), (0.1, 0.4, 6)], [[0, 1, 2]])
    renderer = DifferentiableRenderer(None, mesh, device="cpu")

    def area(wider, silhouettes):
        vertices = tensor(mesh.vertices) * (1 + wider * tensor([1, 0, 0]))
        return renderer.batch(vertices, [CAMERA], colour=False, silhouettes=silhouettes).mask.sum()

    check("behind", derivative(lambda s: area(s, True)), central(lambda s: area(s, False), 0.2), 0.1)


def test_hidden_contours_and_seams_change_nothing():
    mesh = joined(unwelded(flat_mesh(CAMERA.widened(9), 1.0, 30)), ball(2))
    renderer = DifferentiableRenderer(ramps(), mesh, occlusion=False, device="cpu")
    plain, smooth = (renderer.batch(tensor(mesh.vertices), [CAMERA], silhouettes=each) for each in (False, True))
    torch.testing.assert_close(smooth, plain)


def test_vertices_that_part_open_a_contour():
    mesh = unwelded(panel(2))
    parted = Mesh(mesh.vertices + np.repeat([[0, 0, 0], [0.1, 0.1, 0]], 3, axis=0), mesh.faces)
    used, fresh = (DifferentiableRenderer(None, each, silhouettes=True, device="cpu") for each in (mesh, parted))
    used.batch(tensor(mesh.vertices), [CAMERA], colour=False)
    assert torch.equal(*(each.batch(tensor(parted.vertices), [CAMERA], colour=False).mask for each in (used, fresh)))


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["coarse panel", "coarse ball", "unwelded ball"])
def test_nvdiffrast_antialiases_and_what_it_misses_is_added(nvdiffrast, monkeypatch, shape):
    library, mesh, passed = nvdiffrast.rasteriser._library, SHAPES[shape](), []
    antialias = library.antialias

    def watched(color, rast, pos, tri):
        pos.register_hook(passed.append)
        return antialias(color, rast, pos, tri)

    def gradient(backend):
        vertices = torch.tensor(mesh.vertices, dtype=torch.float32, requires_grad=True)
        renderer = DifferentiableRenderer(None, mesh, silhouettes=True, backend=backend)
        renderer.batch(vertices, [CAMERA], colour=False).mask.sum().backward()
        return vertices.grad.numpy().T @ (mesh.vertices - mesh.vertices.mean(0))

    monkeypatch.setattr(library, "antialias", watched)
    check(f"nvdiffrast, {shape}", gradient("nvdiffrast"), gradient("torch"), 0.02)
    assert passed[0].abs().sum() > 0


def everything(silhouettes, backend="torch", shift=0.0, dtype=torch.float64, device="cpu"):
    """All images as a function of 15 numbers: a move of the vertices, then the target's and a source's corrections."""
    cameras, images, mesh = scene(1, 0.25, shrink=0.7)
    cameras = [replace(camera, t=camera.t - camera.R @ np.full(3, shift)) for camera in cameras]
    field = as_field(cameras, images)
    renderer = DifferentiableRenderer(field, mesh, sources=2, silhouettes=silhouettes, backend=backend, device=device)
    start, move = tensor(mesh.vertices + shift), tensor(np.random.default_rng(0).normal(size=mesh.vertices.shape))
    source = field.view(renderer._plain.sources(cameras[0], "0")[0].name)

    def corrected(camera, x):
        return DifferentiableCamera(camera, x[:3], x[3:6], camera.focal * (1 + x[6]))

    def function(x):
        sources = {source.name: corrected(source.camera, x[8:])}
        result = renderer.batch(
            (start + x[0] * move).to(dtype), [corrected(cameras[0], x[1:8])], "0", source_cameras=sources
        )
        return torch.cat([image.reshape(33 * 44, -1) for image in result], 1)

    return function


@pytest.mark.slow
@pytest.mark.parametrize("silhouettes", [False, True])
@pytest.mark.parametrize("at", [0.0, 0.01])
def test_every_image_has_its_derivative_in_vertices_poses_and_focal_lengths(silhouettes, at):
    function, x = everything(silhouettes), torch.full((15,), at, dtype=torch.float64)
    ours = jacfwd(function)(x)
    theirs = torch.stack([central(lambda s, e=e: function(x + s * e), TINY_STEP) for e in torch.eye(15).double()], 2)
    for name, a, b in zip(OUTPUTS, ours.split([3, 1, 1, 3], 1), theirs.split([3, 1, 1, 3], 1), strict=True):
        moving = 15 if name == "colour" else 0 if name == "mask" and not silhouettes else 8
        assert not a[..., moving:].any() and not b[..., moving:].any()
        for column in range(moving):
            check(f"{name} by {column}", a[..., column], b[..., column], 1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*batching rule")
@pytest.mark.parametrize("silhouettes", [False, True])
def test_all_modes_of_differentiation_agree(backend, silhouettes):
    if backend.workspace.device.type != "cpu":
        pytest.skip("the references are on the host")
    images, x = (
        everything(silhouettes, backend.name, device=device_of(backend)),
        torch.linspace(-0.01, 0.01, 15).double(),
    )
    mixtures = tensor(np.random.default_rng(0).normal(size=(2, 33 * 44 * 8)))

    def function(x):
        return mixtures @ images(x).flatten()

    forward = jacfwd(function)(x)  # first, so that photos are loaded under a transform and then used outside it
    expected = torch.autograd.functional.jacobian(function, x)
    torch.testing.assert_close(forward, expected)
    torch.testing.assert_close(jacrev(function)(x), expected)
    with forward_ad.dual_level():
        torch.testing.assert_close(
            forward_ad.unpack_dual(function(forward_ad.make_dual(x, x.cos()))).tangent, expected @ x.cos()
        )

    many, gradient = torch.stack([x, -3 * x, x + 3 * (torch.arange(15) == 4)]), grad(lambda x: function(x)[0])
    torch.testing.assert_close(
        vmap(images)(many), torch.stack([images(each) for each in many])
    )  # the last sees nothing
    gradients = torch.stack([gradient(each) for each in many])
    torch.testing.assert_close(vmap(gradient)(many), gradients)
    torch.testing.assert_close(grad(lambda many: vmap(function)(many)[:, 0].sum())(many), gradients)


@pytest.mark.slow
@pytest.mark.parametrize("silhouettes", [False, True])
def test_the_call_works_under_transforms_of_one_argument_alone(silhouettes):
    cameras, images, mesh = scene(2, 0.2, shrink=0.8)
    renderer = DifferentiableRenderer(as_field(cameras, images), mesh, silhouettes=silhouettes, device="cpu")
    vertices, way = tensor(mesh.vertices), tensor([0.3, -0.5, 1])

    def turned(camera, s):
        return DifferentiableCamera(camera, rotation=s * way)

    for function in (
        lambda s: renderer(vertices + s * way, cameras[0], "0"),
        lambda s: renderer(vertices, turned(cameras[0], s), "0"),
        lambda s: renderer(vertices, cameras[0], "0", source_cameras={"1": turned(cameras[1], s)}),
    ):
        check("call", derivative(function), central(function, TINY_STEP), 1e-4)
        steps = tensor([0.0, 0.05])
        torch.testing.assert_close(vmap(function)(steps), torch.stack([function(step) for step in steps]))


@pytest.mark.parametrize("focal", [[55.0], [47.0, 56.0]])
def test_a_corrected_camera_renders_as_the_plain_camera_that_it_stands_for(focal):
    cameras, images, mesh = scene(3, 0.2, shrink=0.8)
    rotation, translation = np.array([0.05, -0.1, 0.4]), np.array([0.1, -0.05, 0.2])
    moved = [DifferentiableCamera(camera, tensor(rotation), tensor(translation), tensor(focal)) for camera in cameras]
    target, source = moved[0].detach(), moved[1].detach()
    assert np.allclose(target.R.T, cameras[0].R.T @ Rotation.from_rotvec(rotation).as_matrix())
    assert np.allclose(target.centre, cameras[0].centre + translation @ cameras[0].R)
    assert np.allclose(target.K.diagonal()[:2] if len(focal) == 2 else target.focal, focal)

    field = as_field(cameras, images)
    renderer = DifferentiableRenderer(field, mesh, device="cpu")
    image = renderer(tensor(mesh.vertices), moved[0], "0", source_cameras={"1": moved[1]})
    expected = lfopt.render(field.with_cameras({"1": source}), mesh, target, exclude="0")
    assert np.abs(image.numpy() - expected).mean() < 0.5


def test_poses_are_precise_far_from_the_origin():
    def gradient(shift):
        x = torch.full((15,), 1e-3, requires_grad=True)  # float32 corrections
        everything(True, shift=shift)(x).square().sum().backward()
        return x.grad

    check("at 5e6", gradient(5e6), gradient(0.0), 1e-4)


def test_a_small_move_counts_far_from_the_origin_in_float32_too():
    camera = twins.camera_at((1e5 + 0.003, 0, 1e5 + 0.003))
    mesh = Mesh(np.add([(-9, -9, 2), (9, -9, 2), (0, 9, 2)], (1e5, 0, 1e5)), [[0, 1, 2]])
    moved = DifferentiableCamera(camera, translation=torch.tensor([0, 0, 1e-4]))
    depth = DifferentiableRenderer(None, mesh).batch(tensor(mesh.vertices).float(), [moved], colour=False).depth
    assert (depth - (2 - 0.003 - 1e-4)).abs().max() < 1e-5


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.slow
def test_everything_keeps_to_its_device(monkeypatch, kind):
    def gradient(device):
        x = torch.zeros(15, requires_grad=True)
        images = everything(True, device=device)(x)
        assert images.device.type == device
        images.square().mean().backward()
        return x.grad.numpy()

    expected = gradient("cpu")
    with fake_gpus(monkeypatch, kind):
        assert relative_error(gradient(kind), expected) < 1e-2


def test_a_batch_holds_the_calls_colours_and_the_cpus_geometry():
    cameras, images, mesh = scene(4, 0.2, shrink=0.8)
    renderer, vertices = DifferentiableRenderer(as_field(cameras, images), mesh, device="cpu"), tensor(mesh.vertices)
    targets, names = [cameras[0], cameras[2].resized(44, 33)], ["0", None]
    result = renderer.batch(vertices, targets, names)
    assert {image.dtype for image in result} == {torch.float64}
    for camera, name, colour, depth, mask, normals in zip(targets, names, *result, strict=True):
        fragments = rasterize(mesh, camera)
        corners = mesh.vertex_normals()[mesh.faces[fragments.triangle]]
        expected = (barycentrics(mesh, camera, fragments)[..., None] * corners).sum(2)
        assert torch.equal(colour, renderer(vertices, camera, name))
        assert np.array_equal(mask, fragments.triangle >= 0)
        assert np.allclose(depth.numpy() * fragments.inverse_depth, mask, atol=1e-4)
        assert np.allclose(normals, expected / np.linalg.norm(expected, axis=2, keepdims=True).clip(1e-9), atol=1e-4)


def test_masks_and_depths_read_no_photograph():
    field = lfopt.LightField([lfopt.View("0", CAMERA, lambda: pytest.fail("it was read"))])
    mesh = ball(1)
    result = DifferentiableRenderer(field, mesh).batch(tensor(mesh.vertices), [CAMERA], colour=False, normals=False)
    assert result.colour is None and result.normals is None and result.mask.shape == result.depth.shape == (1, 64, 80)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_stay_finite_on_awkward_meshes_and_at_a_sources_own_place(dtype):
    cameras, images, mesh = scene(3, 1.6)
    mesh = Mesh([*mesh.vertices, cameras[0].centre, (9, 9, 9)], [[16, 16, 16], [0, 0, 1], [16, 2, 3], *mesh.faces])
    vertices = torch.tensor(mesh.vertices, dtype=dtype, requires_grad=True)
    pose = torch.zeros(2, 3, requires_grad=True)
    renderer = DifferentiableRenderer(as_field(cameras, images), mesh, silhouettes=True)
    result = renderer.batch(vertices, [DifferentiableCamera(cameras[0], *pose)])
    sum(image.sum() for image in result).backward()
    assert vertices.grad.isfinite().all() and pose.grad.isfinite().all()


def test_mistakes_name_their_argument():
    cameras, images, mesh = scene(5)
    renderer, vertices = DifferentiableRenderer(as_field(cameras, images), mesh, device="cpu"), tensor(mesh.vertices)
    camera, spoilt = cameras[0], DifferentiableCamera(cameras[1], torch.zeros(3))
    spoilt.rotation[0] = torch.nan
    for message, mistake in {
        "vertices is on the device meta": lambda: renderer(vertices.to("meta"), camera),
        "NaN or infinity in vertices": lambda: vmap(lambda each: renderer(each, camera))(vertices[None] * torch.nan),
        "camera must be a Camera": lambda: renderer(vertices, [camera]),
        "camera must be an lfopt.Camera": lambda: DifferentiableCamera("0"),
        r"rotation must .* shape \(3,\)": lambda: DifferentiableCamera(camera, torch.eye(3)),
        "translation must be a torch tensor": lambda: DifferentiableCamera(camera, translation=np.zeros(3)),
        "focal must .*int64": lambda: DifferentiableCamera(camera, focal=torch.tensor(50)),
        "focal must be positive": lambda: DifferentiableCamera(camera, focal=torch.tensor(-5.0)),
        r"cameras\[0\]: .*NaN .* rotation": lambda: renderer.batch(vertices, [spoilt]),
        "cameras must be a list": lambda: renderer.batch(vertices, camera),
        "at least one camera": lambda: renderer.batch(vertices, []),
        "cameras must have one size": lambda: renderer.batch(vertices, cameras),
        "exclude must .* 2 cameras": lambda: renderer.batch(vertices, cameras[:2], ["0"]),
        "exclude: .*no view named": lambda: renderer.batch(vertices, [camera], ["x"]),
        "exclude takes the names": lambda: renderer(vertices, camera, 0),
        "source_cameras must be a dict": lambda: renderer(vertices, camera, source_cameras=[camera]),
        "source_cameras: .*no view named": lambda: renderer(vertices, camera, source_cameras={"x": camera}),
        r"source_cameras\['2'\] must have": lambda: renderer(vertices, camera, source_cameras={"2": camera}),
        "Colour needs photographs": lambda: DifferentiableRenderer(None, mesh).batch(vertices, [camera]),
    }.items():
        with pytest.raises(InputError, match=message):
            mistake()
