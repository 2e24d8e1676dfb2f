"""Masks over a photograph's file, and close-ups from it, whatever its EXIF tag, its lens and its working size."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageOps

from lfopt import InputError
from lfopt.formats.close_ups import close_up
from lfopt.formats.images import read_header
from lfopt.formats.lens import Lens
from lfopt.formats.photo import PhotoFile, photo_reader
from lfopt.formats.shown_masks import read_shown_mask, shown_mask
from lfopt.scene import Camera, View
from lfopt.scene.camera import turned_camera
from tests.formats.capture import pinhole


def photographed(path, tag, is_posed_upright, factor):
    """A view of a white block, and the picture as a viewer shows it."""
    stored, exif = np.zeros((240, 322, 3), np.uint8), Image.Exif()
    stored[30:110, 200:290], exif[0x0112] = 255, tag
    Image.fromarray(stored).save(path, exif=exif)
    shown = ImageOps.exif_transpose(Image.open(path))
    size = shown.size if is_posed_upright else (322, 240)
    photo = PhotoFile(path, Camera(pinhole(*size), np.eye(3), np.zeros(3), *size), Lens(radial=(-0.15,)))
    reader = replace(photo_reader(photo, read_header(path), factor), orientation=tag if is_posed_upright else 1)
    reader = replace(reader, turns=reader.upright_turns())
    return View("a", turned_camera(reader.camera, reader.turns), reader), np.asarray(shown)[..., 0]


def overlap(first, second):
    return np.count_nonzero((first > 127) & (second > 127)) / np.count_nonzero((first > 127) | (second > 127))


@pytest.mark.parametrize("tag", range(1, 9))
@pytest.mark.parametrize("is_posed_upright", [False, True])
def test_a_mask_lies_over_the_file_and_comes_back(tmp_path, tag, is_posed_upright):
    view, shown = photographed(tmp_path / "a.png", tag, is_posed_upright, 2)
    assert overlap(shown_mask(view, view.read()[..., 0]), shown) > 0.98
    Image.fromarray(shown).save(tmp_path / "mask.png")
    assert overlap(read_shown_mask(view, tmp_path / "mask.png"), view.read()[..., 0]) > 0.98


def test_a_turned_mask_is_refused(tmp_path):
    view, shown = photographed(tmp_path / "a.png", 6, False, 2)
    Image.fromarray(shown.T).save(tmp_path / "mask.png")
    with pytest.raises(InputError, match=r"mask\.png.*not the shape of the photograph"):
        read_shown_mask(view, tmp_path / "mask.png")


@pytest.mark.parametrize("tag", [1, 3, 6, 7])
@pytest.mark.parametrize("is_posed_upright", [False, True])
def test_a_close_up_has_the_pixels_of_the_full_size(tmp_path, tag, is_posed_upright):
    small, full = (photographed(tmp_path / "a.png", tag, is_posed_upright, factor)[0] for factor in (2, 1))
    window = small.camera.window_round(np.argwhere(small.read()[..., 0] > 127)[:, ::-1], 4)
    near, doubled = close_up(small, window, 10**6), tuple(slice(2 * side.start, 2 * side.stop) for side in window)
    np.testing.assert_allclose(near.camera.K, full.camera.cropped(doubled).K)
    assert np.abs(near.read()[..., 0].astype(int) - full.read()[doubled][..., 0]).mean() < 0.5
    np.testing.assert_array_equal(close_up(small, window, 0).read(), small.read()[window])
