import numpy as np
import pytest
import torch

from lfopt.errors import InputError
from lfopt.lumigraph import Blend, Renderer
from lfopt.lumigraph.torch.differentiable import DifferentiableRenderer
from lfopt.scene import Mesh
from tests.lumigraph import twins
from tests.lumigraph.torch.problems import as_field, relative_error, scene
from tests.proxy.whole_views import objective


def renderer_on(backend, cameras, images, mesh, **blend):
    device = None if backend.name == "nvdiffrast" else backend.workspace.device
    return DifferentiableRenderer(as_field(cameras, images), mesh, backend=backend.name, device=device, **blend)


def leaf(mesh, dtype=torch.float32):
    return torch.tensor(mesh.vertices, dtype=dtype, requires_grad=True)


def test_the_image_is_the_plain_renderers(backend):
    cameras, images, mesh = scene(0, 0.3, shrink=0.8)
    image = renderer_on(backend, cameras, images, mesh, sources=2)(leaf(mesh), cameras[0], exclude="0")
    expected = Renderer(as_field(cameras, images).views, mesh, Blend(2)).render(cameras[0], "0")
    assert image.dtype == torch.float32 and image.requires_grad
    assert np.abs(image.detach().cpu().numpy() - expected).mean() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("blend", [{}, {"occlusion": False, "fill": False}])
def test_gradcheck(backend, blend):
    if backend.workspace.sum_type != torch.float64:
        pytest.skip("gradcheck needs float64")
    cameras, images, mesh = scene(1, 0.4, size=3, shrink=0.8)
    renderer = renderer_on(backend, cameras, images, mesh, **blend)
    mixtures = torch.randn(6, 33 * 44 * 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def mixed(vertices):  # every pixel counts, without a backward pass for each
        return mixtures @ renderer(vertices, cameras[0], "0").flatten().cpu()

    assert torch.autograd.gradcheck(mixed, leaf(mesh, torch.float64), eps=1e-8, atol=0.01, rtol=1e-5, nondet_tol=1e-6)


@pytest.mark.parametrize("roughness", [0.0, 0.03])
def test_the_central_jacobian_tends_to_autograd(backend, roughness):
    cameras, images, mesh = scene(2, roughness)
    cameras[0] = twins.camera_at((0, 0, 0), focal=90)  # the blend jumps where a point leaves the last source's view
    vertices = leaf(mesh)
    image = renderer_on(backend, cameras, images, mesh, occlusion=False, fill=False)(vertices, cameras[0], "0").cpu()
    ((image - torch.tensor(images[0][..., :3])).abs().mean(2).square().sum() / 2).backward()
    expected = (vertices.grad.numpy() @ cameras[0].R.T).ravel()

    problems = [objective(backend, cameras, images, mesh, central_step=step) for step in (0.2, 0.04, 0.008)]
    errors = [relative_error(problem.linearize(problem.unknowns.x0).gradient, expected) for problem in problems]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < min(0.01, errors[0] / 5)


@pytest.mark.parametrize("exclude", [None, "0"])
def test_gradients_stay_finite_on_awkward_meshes(backend, exclude):
    cameras, images, mesh = scene(3, 1.6)
    mesh = Mesh([*mesh.vertices, cameras[0].centre], [[16, 16, 16], [0, 0, 1], [16, 2, 3], *mesh.faces])
    vertices = leaf(mesh)
    renderer_on(backend, cameras, images, mesh)(vertices, cameras[0], exclude).sum().backward()
    assert vertices.grad.isfinite().all()


def test_it_works_under_autocast_and_away_from_the_default_device():
    cameras, images, mesh = scene(4)
    vertices = leaf(mesh)
    expected = DifferentiableRenderer(as_field(cameras, images), mesh, device="cpu")(vertices, cameras[0], "0")
    with torch.device("meta"), torch.autocast("cpu"):
        image = DifferentiableRenderer(as_field(cameras, images), mesh, device="cpu")(vertices, cameras[0], "0")
    torch.testing.assert_close(image, expected)


def test_mistakes_are_named():
    cameras, images, mesh = scene(5)
    field, vertices = as_field(cameras, images), leaf(mesh)
    renderer = DifferentiableRenderer(field, mesh, device="cpu")
    for message, mistake in {
        "torch tensor": lambda: renderer(mesh.vertices, cameras[0]),
        r"shape \(16, 3\)": lambda: renderer(vertices[1:], cameras[0]),
        "float16": lambda: renderer(vertices.half(), cameras[0]),
        "NaN": lambda: renderer(vertices * torch.nan, cameras[0]),
        "no view named": lambda: renderer(vertices, cameras[0], "00"),
        "Gradients need": lambda: DifferentiableRenderer(field, mesh, backend="cpu"),
        "sources must": lambda: DifferentiableRenderer(field, mesh, sources=0),
    }.items():
        with pytest.raises(InputError, match=message):
            mistake()
