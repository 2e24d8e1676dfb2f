"""Textures of a wall whose paint is a formula, and the atlas of any mesh."""

import io
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import trimesh
from PIL import Image
from scipy.ndimage import binary_dilation, gaussian_filter, map_coordinates

from lfopt.errors import InputError
from lfopt.export.texturing.atlas import pack_atlas
from lfopt.export.texturing.baking import bake_texture
from lfopt.export.texturing.mipmaps import Mipmaps
from lfopt.export.texturing.options import TextureOptions
from lfopt.formats.mesh_encoding import glb_bytes
from lfopt.metrics.image import psnr
from lfopt.scene import Camera, Mesh, View
from scripts.bench.models import draw_model, texel_shares

K, SIDE = np.array([[100.0, 0, 48], [0, 100, 48], [0, 0, 1]]), 96
WALL_DEPTH, BOARD_DEPTH, BOARD_HALF = 4.0, 3.0, 0.4
RED = (255, 0, 0)
OPTIONS = TextureOptions(side=256)


def rectangle(half_width, half_height, depth):
    corners = [(x * half_width, y * half_height, depth) for x, y in ((-1, -1), (-1, 1), (1, 1), (1, -1))]
    return Mesh(corners, [[0, 1, 2], [0, 2, 3]])


def joined(one, other):
    return Mesh(np.vstack([one.vertices, other.vertices]), np.vstack([one.faces, other.faces + len(one.vertices)]))


WALL = rectangle(1.5, 1.5, WALL_DEPTH)


def waves(points, frequency=6):
    x, y = frequency * points[..., 0], frequency * points[..., 1]
    return np.stack([np.full_like(x, 60), 128 + 60 * np.sin(x) * np.cos(y), 128 + 60 * np.sin(x + y)], -1)


def ripples(points):
    """Detail at every scale, as in a photograph."""
    random = np.random.default_rng(0)
    frequencies = np.geomspace(2, 30, 24) * np.exp(2j * np.pi * random.random(24))
    phases = points[..., :2] @ [frequencies.real, frequencies.imag] + random.uniform(0, 7, 24)
    return grey(points) + 8 * np.sin(phases).sum(-1, keepdims=True)


def grey(points):
    return np.full(points.shape, 120.0)


def photograph(paint, x, y=0.0, z=0.0, *, aim=None, board=False, spoil=lambda image: image):
    centre = np.array([x, y, z], float)
    camera = Camera.looking_at(centre, (x, y, WALL_DEPTH) if aim is None else aim, (0, 1, 0), K, SIDE, SIDE)
    rays = camera.unproject(camera.pixel_centres(), 1.0) - centre
    image = paint(centre + rays * (WALL_DEPTH - z) / rays[..., 2:])
    if board:
        image[np.abs(centre + rays * (BOARD_DEPTH - z) / rays[..., 2:])[..., :2].max(-1) < BOARD_HALF] = RED
    pixels = np.rint(spoil(image)).clip(0, 255).astype(np.uint8)
    return View(f"{x} {y} {z}", camera, lambda: pixels)


def wall_colours(mesh, texture, count=100, reduction=1):
    """Points in rows over the rectangle of the first two faces, and their colours in a mip level of the texture."""
    down, across = np.meshgrid(*[np.linspace(0.002, 0.998, count)] * 2, indexing="ij")
    lower = (down > across)[..., None]
    shares = np.where(
        lower, np.stack([1 - down, down - across, across], -1), np.stack([1 - across, down, across - down], -1)
    )
    points, uv = (
        np.where(lower, shares @ each[0], shares @ each[1]) for each in (mesh.vertices[mesh.faces], texture.uv)
    )
    image = np.asarray(Image.fromarray(texture.image).reduce(reduction), float)
    places = np.moveaxis(uv[..., ::-1], -1, 0) * len(image) - 0.5
    return points, np.stack([map_coordinates(plane, places, order=1, mode="nearest") for plane in image.T.mT], -1)


def wall_errors(paint, views, mesh=WALL, options=OPTIONS):
    points, colours = wall_colours(mesh, bake_texture(mesh, views, options))
    return np.abs(colours - paint(points)).max(-1)


def test_every_view_is_drawn_on_however_many_there_are():
    views = [photograph(waves, x, z=3.8) for x in np.linspace(-2.925, 2.925, 40)]  # each alone sees its own stretch
    assert wall_errors(waves, views, rectangle(3, 0.08, WALL_DEPTH), TextureOptions(side=512)).max() < 5


def test_an_occluder_is_not_painted_behind_it_even_where_its_mesh_is_too_small():
    mesh = joined(WALL, rectangle(BOARD_HALF - 0.04, BOARD_HALF - 0.04, BOARD_DEPTH))  # by over a pixel
    views = [photograph(waves, x, aim=(0, 0, WALL_DEPTH), board=True) for x in (-2.5, 0, 2.5)]
    assert wall_errors(waves, views, mesh).max() < 12


def test_a_passer_by_in_one_view_is_left_out():
    views = [photograph(waves, x, board=x == 0) for x in np.linspace(-0.4, 0.4, 7).round(3)]
    assert np.percentile(wall_errors(waves, views), 99) < 15


def test_exposures_leave_no_seam_where_a_view_ends():
    gains = {-2: 0.7, 0: 1.3, 2: 0.85}
    views = [photograph(grey, x, spoil=lambda image, gain=gain: gain * image) for x, gain in gains.items()]
    mesh = rectangle(3.5, 1.5, WALL_DEPTH)

    def steepest(options):
        colours = wall_colours(mesh, bake_texture(mesh, views, options))[1]
        return np.abs(np.diff(colours, axis=1)).max()

    assert steepest(OPTIONS) < 2.5
    assert steepest(replace(OPTIONS, even_exposure=False, levelling=0, correction=False)) > 7.5


def test_a_sharp_view_outweighs_blurred_ones():
    blurred = [photograph(ripples, x, spoil=lambda image: gaussian_filter(image, (2, 2, 0))) for x in (-0.1, 0.1)]
    views = [*blurred, photograph(ripples, 0)]
    assert wall_errors(ripples, views).mean() < wall_errors(ripples, blurred).mean() / 3


def test_a_frontal_view_outweighs_grazing_ones_where_the_mesh_is_off():
    views = [photograph(ripples, x, z=z, aim=(0, 0, WALL_DEPTH)) for x, z in ((-3.8, 2.7), (3.8, 2.7), (0, 0))]
    assert wall_errors(ripples, views, rectangle(0.5, 0.5, WALL_DEPTH + 0.03)).mean() < 5


def correction_errors(paint, views, side):
    """The root mean square error against the paint itself: of the blend, and of the corrected texture."""
    options = [TextureOptions(side=side, correction=correction) for correction in (False, True)]
    return [np.sqrt(np.mean(wall_errors(paint, views, options=each) ** 2)) for each in options]


def test_the_correction_restores_fine_paint_in_spite_of_a_passer_by_and_of_exposures():
    paint = partial(waves, frequency=20)
    views = [
        photograph(paint, x, x / 3, board=index == 3, spoil=lambda image, gain=1 + 0.1 * (-1) ** index: gain * image)
        for index, x in enumerate(np.linspace(-0.23, 0.23, 8))
    ]
    blended, corrected = correction_errors(paint, views, 96)
    assert corrected < 0.8 * blended


def test_the_correction_leaves_no_dots_in_a_texture_far_finer_than_the_photographs():
    views = [photograph(ripples, 0)]
    blended, corrected = (bake_texture(WALL, views, TextureOptions(side=768, correction=on)) for on in (False, True))
    change = wall_colours(WALL, corrected, 600)[1] - wall_colours(WALL, blended, 600)[1]
    dots = change - gaussian_filter(change, (1, 1, 0))
    assert np.percentile(np.abs(dots), 99) < 1 < change.std()


def as_drawn(mesh, texture, camera):
    """The picture that a GPU makes of a textured mesh, and the pixels that it covers."""
    model = trimesh.load(io.BytesIO(glb_bytes(mesh, texture)), "glb", process=False).to_geometry()
    return draw_model(model, camera)


@pytest.mark.parametrize("side", [128, 333])
def test_the_correction_undoes_the_blur_of_mipmaps_in_a_new_view(side):
    views, new = [photograph(ripples, x, x / 3) for x in np.linspace(-0.23, 0.23, 6)], photograph(ripples, 0.01, 0.1)
    textures = (bake_texture(WALL, views, TextureOptions(side=side, correction=on)) for on in (False, True))
    pictures = (as_drawn(WALL, texture, new.camera) for texture in textures)
    blended, corrected = (psnr(picture, new.read(), covered) for picture, covered in pictures)
    assert corrected > blended + 3


def test_a_floor_that_is_seen_aslant_gets_texels_that_are_as_square_as_the_pixels():
    view = photograph(grey, 0, 4.5, 2, aim=(0, 0, WALL_DEPTH))  # shortens one way by 2.5
    mesh = rectangle(0.3, 0.3, WALL_DEPTH)
    uv = bake_texture(mesh, [view], OPTIONS).uv
    pixels = view.camera.project(mesh.vertices)[0][mesh.faces]
    assert np.linalg.cond(np.linalg.solve(pixels[:, 1:] - pixels[:, :1], uv[:, 1:] - uv[:, :1])).max() < 1.4


def test_the_tone_is_that_of_all_the_pixels_and_not_of_the_best_views():
    # The 16 nearer views are the candidates. The 21 brighter ones have as many pixels together.
    near = [photograph(grey, x, z=0.5) for x in np.linspace(-0.1, 0.1, 16)]
    far = [photograph(grey, x, spoil=lambda image: image + 30) for x in np.linspace(-0.1, 0.1, 21)]
    colours = wall_colours(WALL, bake_texture(WALL, near + far, TextureOptions(side=128)))[1]
    assert np.abs(colours - 135).max() < 4


def test_splatting_is_the_transpose_of_sampling_and_sampling_is_trilinear():
    random, mipmaps, sums = np.random.default_rng(0), Mipmaps(64), Mipmaps(64)
    image = mipmaps.levels[0][:] = random.random((64, 64, 4), np.float32)
    mipmaps.reduce()
    lookups, values = random.random((500, 3), np.float32) * np.float32([1, 1, 2]), random.random((500, 4), np.float32)
    expected = 0
    for level, side in enumerate((64, 32, 16)):
        plane = image[..., 1].reshape(side, 64 // side, side, -1).mean((1, 3))
        bilinear = map_coordinates(plane, lookups.T[1::-1] * side - 0.5, order=1, mode="nearest")
        expected += bilinear * (1 - np.abs(lookups[:, 2] - level)).clip(0)
    assert mipmaps.sample(lookups)[:, 1] == pytest.approx(expected, abs=1e-5)
    sums.splat(lookups, values)
    products = sum(np.vdot(*pair) for pair in zip(sums.levels, mipmaps.levels, strict=True))
    assert products == pytest.approx(np.vdot(values, mipmaps.sample(lookups)), rel=1e-4)


@pytest.mark.parametrize("side", [96, 256])
def test_the_correction_adds_no_seam_where_a_brighter_view_is_hidden(side):
    mesh = joined(WALL, rectangle(BOARD_HALF, BOARD_HALF, BOARD_DEPTH))
    views = [
        photograph(grey, x, aim=(0, 0, WALL_DEPTH), board=True, spoil=lambda image, gain=gain: gain * image)
        for x, gain in ((-2.5, 0.8), (0, 1.25), (2.5, 1))
    ]
    colours = wall_colours(mesh, bake_texture(mesh, views, TextureOptions(side=side)))[1]
    assert np.abs(np.diff(colours, axis=1)).max() < 2.5


def test_charts_do_not_bleed_into_each_other_at_a_distance():
    mesh = joined(WALL, rectangle(BOARD_HALF, BOARD_HALF, BOARD_DEPTH))
    views = [photograph(grey, x, aim=(0, 0, WALL_DEPTH), board=True) for x in (-2.5, 0, 2.5)]
    texture = bake_texture(mesh, views, TextureOptions(side=1024))
    assert (np.abs(texture.image - np.array(RED)).max(-1) < 10).any()
    assert np.abs(wall_colours(mesh, texture, reduction=4)[1] - 120).max() < 6


def test_what_no_view_sees_takes_the_colours_beside_it():
    assert wall_errors(grey, [photograph(grey, 0)], rectangle(4, 4, WALL_DEPTH)).max() < 1


def test_a_mesh_that_no_view_sees_is_grey():
    texture = bake_texture(rectangle(1, 1, -WALL_DEPTH), [photograph(waves, 0)], OPTIONS)
    assert (texture.image == 128).all()


def closed_dome():
    """A unit ball's cap of small faces towards -z, closed behind by a cone of a few large ones: 60 % of the area."""
    angles = np.linspace(0, np.radians(80), 16)
    profile = np.vstack([np.column_stack([np.sin(angles), -np.cos(angles)]), [0, 2.15]])
    solid = trimesh.creation.revolve(profile, sections=32)
    assert solid.is_watertight and solid.volume > 0
    return Mesh(solid.vertices, solid.faces)


def cut_out_of_ball(x, width, height):
    """The painted unit ball before red, in a crop that is off centre. The mask takes in two pixels of the red."""
    crop = np.array([[120.0, 0, 44], [0, 120, height - 45], [0, 0, 1]])
    camera = Camera.looking_at((x, 0, -3.5), (0, 0, 0), (0, 1, 0), crop, width, height)
    rays = camera.unproject(camera.pixel_centres(), 1.0) - camera.centre
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    middle = -rays @ camera.centre
    half_chords = middle**2 + 1 - camera.centre @ camera.centre
    points = camera.centre + rays * (middle - np.sqrt(half_chords.clip(0)))[..., None]
    colours = np.where(half_chords[..., None] > 0, waves(points), RED)
    pixels = np.dstack([colours, 255 * binary_dilation(half_chords > 0, iterations=2)]).round().astype(np.uint8)
    return View(str(x), camera, lambda: pixels)


CUT_OUTS = [cut_out_of_ball(*each) for each in ((-0.3, 88, 100), (0, 120, 90), (0.3, 97, 111))]


def test_the_texels_of_a_closed_object_go_to_the_side_that_was_seen():
    mesh = closed_dome()
    by_area = np.sqrt(np.linalg.norm(mesh.area_normals(), axis=1))[:, None, None] * np.array([[0, 0], [1, 0], [0, 1]])
    assert texel_shares(mesh, by_area, CUT_OUTS)[1] < 0.42
    assert texel_shares(mesh, bake_texture(mesh, CUT_OUTS, OPTIONS).uv, CUT_OUTS)[1] > 0.85


def test_no_background_reaches_an_object_whose_masks_and_mesh_are_too_large():
    ball = trimesh.creation.icosphere(3, radius=1.04)
    texture = bake_texture(Mesh(ball.vertices, ball.faces), CUT_OUTS, OPTIONS)
    assert np.abs(texture.image[..., 0].astype(int) - 60).max() < 12  # the paint's red is 60 everywhere


def test_a_part_thinner_than_the_margin_of_a_cut_out_keeps_its_colour():
    wire = Mesh(rectangle(0.06, 0.5, WALL_DEPTH).vertices + np.array([1.02, 0, 0]), WALL.faces)
    view = photograph(lambda points: np.where(points[..., :1] > 0.8, RED, grey(points)), 0)
    x = view.camera.unproject(view.camera.pixel_centres(), WALL_DEPTH)[..., 0]
    pixels = np.dstack([view.read(), 255 * ((np.abs(x) < 0.6) | (np.abs(x - 1.02) < 0.06))]).astype(np.uint8)
    mesh = joined(wire, rectangle(0.6, 0.6, WALL_DEPTH))
    colours = wall_colours(mesh, bake_texture(mesh, [replace(view, read=lambda: pixels)], OPTIONS))[1]
    assert np.abs(colours - RED).max() < 12


@pytest.mark.parametrize("winding", [1, -1])
def test_the_back_of_a_thin_plate_does_not_count_as_seen(winding):
    plate = trimesh.creation.box((2, 2, 0.15)).subdivide().subdivide().subdivide()
    mesh = Mesh(plate.vertices + np.array([0, 0, WALL_DEPTH]), plate.faces[:, ::winding])
    views = [photograph(waves, 0)]
    assert texel_shares(mesh, bake_texture(mesh, views, OPTIONS).uv, views)[1] > 0.85


def ramp():
    """A strip that winds twice over itself."""
    angles = np.repeat(np.linspace(0, 4 * np.pi, 80), 2)
    radii, first = np.tile([1, 2], 80), np.arange(0, 158, 2)[:, None]
    vertices = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), 0.02 * angles])
    return Mesh(vertices, np.vstack([first + np.array([0, 1, 3]), first + np.array([0, 3, 2])]))


def lumpy_ball():
    ball = trimesh.creation.icosphere(2)
    return Mesh(ball.vertices * np.random.default_rng(0).uniform(0.8, 1.2, (len(ball.vertices), 1)), ball.faces)


@pytest.mark.parametrize("mesh", [ramp(), lumpy_ball()], ids=["ramp", "ball"])
def test_no_two_faces_share_a_texel(mesh):
    ones = np.ones(len(mesh.faces))
    places, side, _ = pack_atlas(mesh, 30 * ones, np.zeros(mesh.faces.shape), ones, TextureOptions(side=128))
    assert side == 128 and places.min() >= 1 and places.max() <= 127
    texels = np.column_stack([np.indices((side, side)).reshape(2, -1).T + 0.5, np.ones(side**2)])
    shares = texels @ np.linalg.inv(np.concatenate([places, np.ones((len(places), 3, 1))], 2))
    owners = (shares > 1e-6).all(-1).sum(0)
    assert owners.max() == 1
    assert owners.mean() > 0.2


def test_a_texture_too_small_for_its_charts_is_refused():
    soup = Mesh(np.random.default_rng(0).normal(size=(3000, 3)), np.arange(3000).reshape(-1, 3))
    with pytest.raises(InputError, match="larger `texture_size"):
        pack_atlas(soup, np.ones(1000), np.zeros((1000, 3)), np.ones(1000), TextureOptions(side=64))
