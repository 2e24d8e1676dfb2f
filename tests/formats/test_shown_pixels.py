"""A pixel of a photograph's file, found again in its view."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageOps
from scipy import ndimage

from lfopt.formats.images import read_header
from lfopt.formats.lens import Lens
from lfopt.formats.photo import PhotoFile, photo_reader
from lfopt.formats.shown_pixels import view_pixel
from lfopt.scene import Camera, View
from lfopt.scene.camera import turned_camera
from tests.formats.capture import pinhole


def spot(picture):
    """The x and y of the middle of what is bright, where the first pixel's centre is at 0."""
    return np.array(ndimage.center_of_mass(np.asarray(picture)[..., 0].astype(float))[::-1])


@pytest.mark.parametrize("tag", range(1, 9))
@pytest.mark.parametrize("is_posed_upright", [False, True])
def test_a_spot_is_found_whatever_the_tag_the_lens_and_the_size(tmp_path, tag, is_posed_upright):
    stored, exif = np.zeros((120, 161, 3), np.uint8), Image.Exif()
    stored[16:25, 125:134], exif[0x0112] = 255, tag
    Image.fromarray(stored).save(tmp_path / "a.png", exif=exif)
    shown = ImageOps.exif_transpose(Image.open(tmp_path / "a.png"))
    size = shown.size if is_posed_upright else (161, 120)
    camera = Camera(pinhole(*size), np.eye(3), np.zeros(3), *size)
    photo = PhotoFile(tmp_path / "a.png", camera, Lens(radial=(-0.15,), tangential=(0.01, 0.02)))
    reader = replace(photo_reader(photo, read_header(photo.path), 2), orientation=tag if is_posed_upright else 1)
    reader = replace(reader, turns=reader.upright_turns())
    view = View("a", turned_camera(reader.camera, reader.turns), reader)
    np.testing.assert_allclose(view_pixel(view, *spot(shown)), spot(view.read()) + 0.5, atol=0.2)
