"""Zip files are opened, and other archives and raw pictures are refused by name."""

import os
import shutil
import stat
import zipfile
from pathlib import Path

import numpy as np
import pytest

from lfopt.batching.tasks import find_tasks
from lfopt.errors import InputError
from lfopt.formats import read_field
from tests.formats import capture as c


def zipped(folder, path, name=str, **more):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(folder.rglob("*.*")):
            archive.writestr(name(file.relative_to(folder).as_posix()), file.read_bytes())
        for extra, content in more.items():
            archive.writestr(extra, content)
    return path


@pytest.mark.parametrize(
    ("name", "more"),
    [
        (str, {}),
        ("walk/Küche/{}".format, {"__MACOSX/walk/._a": "x", "walk/.DS_Store": "x"}),
        (lambda name: name.replace("/", "\\"), {}),
        ("/{}".format, {}),
    ],
)
def test_a_zip_file_is_its_folder(name, more, hand_held, tmp_path):
    path = zipped(c.write_colmap_text(hand_held, tmp_path / "a"), tmp_path / "scan.ZIP", name, **more)
    field = read_field(path)
    c.assert_same_cameras(field, hand_held.cameras)
    assert field.path == path and not field.warnings and np.array_equal(field.views[3].read(), hand_held.images[3])
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a", "scan.ZIP"]


def test_it_is_unpacked_again_only_if_it_or_the_cache_has_changed(hand_held, tmp_path):
    root = c.write_transforms(hand_held, tmp_path / "a")
    picture = read_field(path := zipped(root, tmp_path / "a.zip")).views[0].read.photo.path
    os.utime(picture, (0, 0))
    assert read_field(shutil.copy(path, tmp_path / "b.zip")).views[0].read.photo.path.stat().st_mtime == 0
    picture.unlink()
    assert len(read_field(path).views) == 6
    shutil.copy(root / "images" / hand_held.names[1], root / "images" / hand_held.names[0])
    assert np.array_equal(read_field(zipped(root, path)).views[0].read(), hand_held.images[1])


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"../outside.png": "x"}, "folder of its own"),
        ({"a/..\\..\\outside.png": "x"}, "folder of its own"),
        ({"C:/outside.png": "x"}, "folder of its own"),
        ({"a" * 300: "x"}, "folder of its own"),
        ({"a": "x", "a/b": "x"}, "same name"),
        ({"zeros": bytes(65 << 20)}, "100 times its own size"),
        ({}, "empty"),
        ({"notes.txt": "x", "more.txt": "x"}, "no images"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults(members, words, tmp_path):
    with pytest.raises(InputError, match=f"a.zip.*{words}"):
        read_field(zipped(tmp_path / "nothing", tmp_path / "a.zip", **members))


def test_a_link_is_not_followed(hand_held, tmp_path):
    path = zipped(c.write_transforms(hand_held, tmp_path / "a"), tmp_path / "a.zip")
    with zipfile.ZipFile(path, "a") as archive:
        link = zipfile.ZipInfo("link")
        link.external_attr = (stat.S_IFLNK | 0o777) << 16
        archive.writestr(link, str(tmp_path))
    unpacked = read_field(path).views[0].read.photo.path.parents[1] / "link"
    assert unpacked.is_file() and not unpacked.is_symlink()


def test_a_cut_download_and_other_archives_are_named(hand_held, tmp_path):
    path = zipped(c.write_transforms(hand_held, tmp_path / "a"), tmp_path / "a.zip")
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(InputError, match=r"a\.zip.*truncated"):
        read_field(path)
    with pytest.raises(InputError, match="Unpack it"):
        read_field(shutil.make_archive(tmp_path / "a", "gztar", tmp_path / "a"))


def test_a_batch_takes_the_zip_files_that_are_not_unpacked_beside_it(hand_held, tmp_path):
    for name in ("a.zip", "b.zip"):
        zipped(c.write_transforms(hand_held, tmp_path / "a"), tmp_path / name)
    zipped(tmp_path / "nothing", tmp_path / "code.zip", **{"main.py": ""})
    assert sorted(Path(task.source).name for task in find_tasks([tmp_path], {}, tmp_path / "out")) == ["a", "b.zip"]


@pytest.mark.parametrize(("place", "suffix"), [(".", ".DNG"), ("images", ".cr3"), ("DCIM/100NIKON", ".NEF")])
def test_raw_pictures_are_refused_with_advice(place, suffix, tmp_path):
    (tmp_path / place).mkdir(parents=True, exist_ok=True)
    for index in range(3):
        (raw := tmp_path / place / f"{index}{suffix}").write_bytes(b"II*\0")
    for given in (tmp_path, raw):
        with pytest.raises(InputError, match=f"Raw pictures.*2{suffix}.*Develop"):
            read_field(given)


def test_poses_that_list_raw_files_take_their_developed_copies(hand_held, tmp_path):
    document = c.transforms_document(hand_held)
    for frame in document["frames"]:
        frame["file_path"] = frame["file_path"].replace(".png", ".ARW")
    c.write_transforms(hand_held, tmp_path, document)
    for frame in document["frames"]:
        (tmp_path / frame["file_path"]).write_bytes(b"II*\0")
    assert np.array_equal(read_field(tmp_path).views[1].read(), hand_held.images[1])
    for name in hand_held.names:
        (tmp_path / "images" / name).unlink()
    with pytest.raises(InputError, match="Develop"):
        read_field(tmp_path / "transforms.json")
