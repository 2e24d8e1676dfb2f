import numpy as np
import pytest

from lfopt.errors import InputError
from lfopt.formats import pfm_bytes, read_field
from tests.formats import capture as c
from tests.formats.capture import Capture, assert_same_cameras, edit, warns


def test_hci_with_shifted_sensors_an_oblong_grid_and_missing_views(tmp_path):
    capture = Capture.of(c.grid_cameras(3, 5, focus=4.5))
    c.write_hci(capture, tmp_path, 3, 5, focus=4.5)
    (tmp_path / "input_Cam000.png").unlink()
    depth = c.cast(capture.cameras[7])[1]
    disparity = capture.cameras[7].focal * 0.1 * (1 / depth - 1 / 4.5)
    (tmp_path / "gt_disp_lowres.pfm").write_bytes(pfm_bytes(disparity))
    edit(
        tmp_path / "parameters.cfg",
        "scene",
        f"disp_min = {disparity.min():.1f}\ndisp_max = {disparity.max():.1f}\nscene",
    )

    field = read_field(tmp_path)
    assert_same_cameras(field, capture.cameras[1:])
    assert (field.grid.rows, field.grid.columns) == (3, 5) and warns(field, "14 of the 15")
    assert 0.9 * c.CARD < field.depth_range[0] < c.CARD and c.WALL < field.depth_range[1] < 1.1 * c.WALL
    np.testing.assert_allclose(field.true_depth["input_Cam007"](), depth, rtol=1e-5)
    assert read_field(tmp_path, downscale=5).true_depth["input_Cam007"]().shape == (8, 10)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("baseline_mm", "base_mm", "baseline_mm is missing"),
        ("35.0", "35,0", "sensor_size_mm: '35,0' is not a number. Write decimals with a point"),
        ("35.0", "nan", "NaN"),
        ("100.0", "0", "baseline_mm must be above 0"),
        ("num_cams_x = 3", "num_cams_x = 2", "has no view 8"),
        ("num_cams_x = 3", "num_cams_x = 3000000000", "limit"),
        ("scene = card", "card", r"line 14"),
    ],
)
def test_hci_faults(old, new, words, on_a_grid, tmp_path):
    edit(c.write_hci(on_a_grid, tmp_path) / "parameters.cfg", old, new)
    with pytest.raises(InputError, match=words):
        read_field(tmp_path)


def test_hci_true_depth_makes_the_views_agree(data):
    field = read_field(data / "hci-cotton")
    centre, corner = field.view("input_Cam040"), field.view("input_Cam008")
    points = centre.camera.unproject(centre.camera.pixel_centres(), field.true_depth[centre.name]())
    x, y = np.moveaxis(corner.camera.project(points)[0].astype(int).clip(0, 511), -1, 0)
    warped, plain = (
        np.abs(image - centre.read().astype(float)).mean() for image in (corner.read()[y, x], corner.read())
    )
    assert warped < 0.5 * plain
