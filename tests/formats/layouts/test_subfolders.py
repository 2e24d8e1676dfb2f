"""Which photographs in subfolders make one capture. COLMAP itself is left out."""

import pytest
from PIL import Image

from lfopt.batching.tasks import _scenes_under
from lfopt.errors import InputError
from lfopt.formats import read_field
from lfopt.formats.layouts import detection
from tests.formats import capture as c


class Chosen(Exception):
    pass


def write(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (8, 8)).save(root / name)


@pytest.mark.parametrize(
    ("folders", "others", "is_one_in_a_batch"),
    [
        (["images/100MEDIA", "images/101MEDIA"], ["masks/100MEDIA/a.png", "images_2/100MEDIA/a.jpg"], True),
        (["DCIM/100APPLE", "DCIM/101APPLE"], ["MISC/THM/a.jpg", "logo.png", "PRIVATE/a.jpg"], True),
        (["100CANON", "101CANON"], ["thumbnails/a.jpg"], True),
        (["day one", "day two/images"], ["day two/masks/a.png", "depth/a.png"], False),
    ],
)
def test_subfolders_are_read_together(folders, others, is_one_in_a_batch, tmp_path, monkeypatch):
    def choose(root, paths, options):
        raise Chosen(paths)

    monkeypatch.setattr(detection, "read_photos", choose)
    wanted = [f"{folder}/{name}.jpg" for folder in folders for name in "ab"]
    write(tmp_path, wanted + others)
    with pytest.raises(Chosen) as chosen:
        read_field(tmp_path)
    assert chosen.value.args[0] == [tmp_path / name for name in wanted]
    assert (list(_scenes_under(tmp_path, set(), False)) == [tmp_path]) == is_one_in_a_batch


def test_scenes_with_poses_or_on_a_grid_are_not_mixed(hand_held, tmp_path):
    c.write_transforms(hand_held, tmp_path / "posed/card")
    names = [f"r{row}c{column}.png" for row in range(3) for column in range(3)]
    c.Capture.of(c.grid_cameras(focus=4.5)).save_images(tmp_path / "grids/card", names)
    for name in ("posed", "grids"):
        write(tmp_path / name, ["other/a.jpg", "other/b.jpg"])
        with pytest.raises(InputError, match="Pass one of its subfolders: card, other"):
            read_field(tmp_path / name)


def test_poses_beside_a_folder_of_folders_are_used(hand_held, tmp_path):
    c.write_transforms(hand_held, tmp_path)
    (tmp_path / "images").rename(tmp_path / "left")
    (tmp_path / "images").mkdir()
    (tmp_path / "left").rename(tmp_path / "images/left")
    (tmp_path / "transforms.json").write_text((tmp_path / "transforms.json").read_text().replace("s/", "s/left/"))
    c.assert_same_cameras(read_field(tmp_path / "images"), hand_held.cameras)
