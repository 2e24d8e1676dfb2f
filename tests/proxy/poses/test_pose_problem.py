from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.spatial.transform import Rotation

from lfopt.lumigraph import rasterize
from lfopt.proxy.poses.evidence import gains_as_a_whole, shown_wrong
from lfopt.proxy.poses.facets import Surface, cut_facets
from lfopt.proxy.poses.moves import image_metrics, moved
from lfopt.proxy.poses.photo_consistency import NOISE, PATTERN, SAMPLES, PhotoConsistency
from lfopt.proxy.poses.prior import PosePrior
from lfopt.proxy.poses.problem import PoseProblem
from lfopt.proxy.poses.pyramid import pyramid_level
from lfopt.scene import Camera
from lfopt.solver import SchurComplement
from lfopt.stereo.posed_image import PosedImage
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import disturbed, true_mesh, true_points


@cache
def scene():
    field = synthetic_field("relief", "forward", 64, 4)
    cameras = disturbed([view.camera for view in field.views], true_points(field), 0.3, seed=5)
    images = [PosedImage(camera, view.rgba()) for camera, view in zip(cameras, field.views, strict=True)]
    surfaces = [Surface(camera, rasterize(true_mesh(field, 4), camera).inverse_depth) for camera in cameras]
    return cameras, images, cut_facets(cameras, level_of(images, 1.0), surfaces, 400)


def level_of(images, scale):
    return pyramid_level([image.camera for image in images], [image.scaled(scale) for image in images], scale)


def problem_and_point(scale=1.0):
    cameras, images, facets = scene()
    metrics = image_metrics(cameras, facets)
    x = np.concatenate([np.full(6 * len(images), 1e-3), facets.planes.ravel()])
    units, prior = np.einsum("cii->ci", metrics) ** -0.5, PosePrior(cameras, metrics, 1.0).matrix(np.zeros(4))
    return PoseProblem(cameras, level_of(images, scale), facets, x, units, prior), x


def test_the_kernel_compares_patches_as_plain_numpy_does():
    cameras, images, facets = scene()
    photos = PhotoConsistency(level_of(images, 1.0), facets, cameras, facets.planes)
    squares, pictures = (
        photos.squares(cameras, facets.planes),
        [ndimage.convolve(each.rgba[..., :3].mean(2), np.outer([1, 2, 1], [1, 2, 1]) / 16) for each in images],
    )

    def patch(view, pixels):
        values = ndimage.map_coordinates(pictures[view], pixels.T[::-1] - 0.5, float, order=1)
        return (values - values.mean()) / np.sqrt(SAMPLES * (values.var() + NOISE**2))

    assert photos.used.sum() > 200
    for host, facet, slot in np.argwhere(photos.used)[::10]:
        pixels, plane, partner = (
            facets.pixels[host, facet] + PATTERN.T,
            facets.planes[host, facet],
            facets.partners[host, slot],
        )
        points = cameras[host].unproject(pixels, facets.parallax[host] / (plane[0] + plane[1:] @ PATTERN))
        residuals = patch(partner, cameras[partner].project(points)[0]) - patch(host, pixels)
        assert squares[host, facet, slot] == pytest.approx(residuals @ residuals, abs=1e-5)


@pytest.mark.parametrize("scale", [0.5, 1.0])
@pytest.mark.parametrize("part", ["turns", "shifts", "planes"])
def test_the_gradient_is_the_derivative_of_the_cost(part, scale):
    problem, x = problem_and_point(scale)
    gradient = problem.linearize(x).gradient
    step = np.zeros_like(x)
    moves, planes = problem.split(step)
    chosen = {"turns": moves[:, :3], "shifts": moves[:, 3:], "planes": planes}[part]
    chosen[:] = 1e-3
    step *= np.sign(gradient)
    ahead, back = (problem.cost(problem.retract(x, side * step)) for side in (1, -1))
    assert (ahead - back) / 2 == pytest.approx(gradient @ step, rel=0.01)


def test_eliminating_the_facets_solves_the_whole_system():
    problem, x = problem_and_point()
    equations = problem.linearize(x)
    matrix, damping = equations.hessian, np.linspace(0.01, 0.02, len(x))
    coupling = sparse.block_diag(matrix.coupling) @ matrix.relative
    whole = sparse.block_array([[matrix.kept, coupling.T], [coupling, sparse.block_diag(matrix.eliminated.data)]])
    assert abs(matrix.tocsr() - whole).max() < 1e-12
    assert sparse.issparse(matrix.reduce(damping, equations.gradient).matrix)
    step = SchurComplement().solve(equations, damping)
    np.testing.assert_allclose(whole @ step + damping * step, -equations.gradient, atol=1e-9)
    np.testing.assert_allclose(matrix.diagonal(), whole.diagonal())
    assert (matrix.absolute_product(damping) >= abs(whole) @ damping - 1e-12).all()


def test_the_prior_holds_a_stretch_of_a_walk_more_firmly_than_cameras_that_jitter():
    first = Camera(np.diag([100.0, 100, 1]), np.eye(3), np.zeros(3), 64, 64)
    turns = Rotation.from_rotvec(np.outer(np.arange(30), [0, 0.05, 0])).as_matrix()
    walk = [replace(first, R=turn, t=-turn @ [0.1 * step, 0, 0]) for step, turn in enumerate(turns)]
    prior = PosePrior(walk, np.tile(np.eye(6), (30, 1, 1)), 1.0).matrix(np.zeros(30))
    # The first half is carried one way and the second half the other, which no similarity of the whole world undoes.
    bend, jitter = (
        np.column_stack([np.zeros((30, 3)), signs[:, None] * turns[:, :, 2]])
        for signs in (np.repeat([1, -1], 15), np.tile([1, -1], 15))
    )
    np.testing.assert_allclose([camera.centre[2] for camera in moved(walk, bend)], np.repeat([-1, 1], 15))
    assert bend.ravel() @ prior @ bend.ravel() > 5 * jitter.ravel() @ prior @ jitter.ravel()


def test_anchoring_undoes_a_turn_a_shift_and_a_growth_of_the_whole_world():
    cameras, _, facets = scene()
    turn, moves = Rotation.from_rotvec([1e-4, -2e-4, 3e-4]).as_matrix(), []
    for camera in cameras:
        R, centre = camera.R @ turn.T, 1.001 * turn @ camera.centre + [3e-4, 1e-4, -2e-4]
        moves.append([*Rotation.from_matrix(R @ camera.R.T).as_rotvec(), *R @ (camera.centre - centre)])
    prior = PosePrior(cameras, image_metrics(cameras, facets), 1.0)
    assert np.abs(prior.anchored(np.array(moves), np.zeros(4))).max() < 0.002 * np.abs(moves).max()


def test_neither_chance_nor_a_slight_gain_shows_a_pose_to_be_wrong():
    rng, partners = np.random.default_rng(0), (np.arange(8)[:, None] + [1, 2, -1, -2]) % 8
    given, again = rng.exponential(0.04, (2, 8, 30, 4))
    assert not shown_wrong(given, again, partners).any()
    assert not shown_wrong(given, 0.97 * given, partners).any()
    assert not shown_wrong(given / 100, given / 1000, partners).any()
    assert shown_wrong(given, 0.7 * given, partners).all()


def test_neither_chance_nor_a_slight_gain_shows_a_capture_to_be_off():
    given = np.random.default_rng(0).exponential(0.04, (8, 30, 4))
    assert not gains_as_a_whole(given[:1, :4], 0.7 * given[:1, :4])
    assert not gains_as_a_whole(given, 0.97 * given)
    assert not gains_as_a_whole(given / 100, given / 1000)
    assert not gains_as_a_whole(given, np.full_like(given, np.nan))
    assert gains_as_a_whole(given, 0.7 * given)
