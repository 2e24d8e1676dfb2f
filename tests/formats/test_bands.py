"""A survey camera's bands are left out, and ordinary pictures are not."""

import numpy as np
import pytest
from PIL import Image

from lfopt.formats import read_field
from lfopt.formats.bands import other_bands
from lfopt.formats.layouts import sfm
from tests.formats import capture as c

# For each shot, the files to keep and those to leave out. A name may be followed by `grey`, and then by XMP's band.
CARDS = {
    "Mavic 3M": (["DJI_#_D.JPG"], [f"DJI_#_MS_{band}.TIF grey" for band in ("G", "R", "RE", "NIR")]),
    "Sequoia": (["IMG_#_RGB.JPG"], [f"IMG_#_{band}.TIF grey" for band in ("GRE", "RED", "REG", "NIR")]),
    "numbered bands": (["DJI_#0.JPG"], [f"DJI_#{band}.TIF grey" for band in range(1, 6)]),
    "only bands": (["#_G.TIF grey"], ["#_R.TIF grey", "#_NIR.TIF grey"]),
    "only tagged bands": (["IMG_#_2.tif grey Green"], ["IMG_#_1.tif grey Blue", "IMG_#_4.tif grey NIR"]),
    "thermal": (["DJI_#_W.JPG"], ["DJI_#_T.JPG"]),
    "grey stereo pairs": (["#_L.tif grey", "#_R.tif grey"], []),
    "registered copies": (["#.png", "#_reg.png"], []),
    "one band": (["#_NIR.tif grey"], []),
    "two grey cameras": (["a#.jpg grey", "b#.tif grey"], []),
}


def written(folder, entries):
    paths = []
    for shot, entry in ((shot, entry) for shot in range(3) for entry in entries):
        name, *facts = entry.replace("#", f"{shot:03}").split()
        tags = {"tiffinfo": {700: f"<Camera:BandName>{facts[1]}</Camera:BandName>".encode()}} if facts[1:] else {}
        Image.new("L" if facts else "RGB", (8, 8)).save(folder / name, **tags)
        paths.append(folder / name)
    return paths


@pytest.mark.parametrize("card", CARDS)
def test_which_pictures_are_left_out(card, tmp_path):
    kept, bands = (written(tmp_path, entries) for entries in CARDS[card])
    assert other_bands(sorted(kept + bands)) == sorted(bands)


def test_bands_with_poses_are_left_out_by_name(hand_held, tmp_path):
    c.write_colmap_text(hand_held, tmp_path)
    for index, band in ((1, "NIR"), (4, "R")):
        (tmp_path / "images" / hand_held.names[index]).unlink()
        Image.fromarray(hand_held.images[index][..., 0] * np.uint16(257)).save(tmp_path / f"images/z_{band}.tif")
        c.edit(tmp_path / "sparse/0/images.txt", hand_held.names[index], f"z_{band}.tif")
    field = read_field(tmp_path)
    c.assert_same_cameras(field, [hand_held.cameras[index] for index in (0, 2, 3, 5)])
    assert c.warns(field, "z_NIR.tif, z_R.tif")


def test_bands_without_poses_never_reach_colmap(tmp_path, monkeypatch):
    kept, _ = (written(tmp_path, entries) for entries in CARDS["Mavic 3M"])

    def stop(capture, target):
        raise LookupError(list(capture.paths))

    monkeypatch.setattr(sfm, "_keep_poses", stop)
    with pytest.raises(LookupError) as stopped:
        read_field(tmp_path)
    assert stopped.value.args == (kept,)
