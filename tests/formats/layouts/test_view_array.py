"""Grids of views as one array, in files and in memory."""

import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import lfopt
from lfopt.errors import InputError
from lfopt.formats import is_data_set, read_field
from lfopt.formats.layouts import view_array
from tests.formats import capture as c
from tests.formats.capture import Capture, warns

VIEWS = np.reshape(Capture.of(c.grid_cameras(5, 5, 0.1, 4.5)).images, (5, 5, 36, 48, 3))


def write_h5(path, array, **storage):
    with h5py.File(path, "w") as file:
        file.create_dataset("scene/views", data=array, **storage)


def write_matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("LF", data=array.T, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_cells(path, array):
    cells = np.empty(array.shape[:2], object)
    for cell in np.ndindex(cells.shape):
        cells[cell] = array[cell]
    savemat(path, {"views": cells})


WRITERS = {
    "plain.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "zipped.npz": lambda path, array: np.savez_compressed(path, K=np.eye(3), lf=array),
    "plain.mat": lambda path, array: savemat(path, {"disparity": np.ones((5, 5, 36, 48)), "LF": array}),
    "compressed.mat": lambda path, array: savemat(path, {"im_data": array}, do_compression=True),
    "struct.mat": lambda path, array: savemat(path, {"LF": {"name": "card", "LF": array}}),
    "cells.mat": write_cells,
    "new.mat": write_matlab_73,
    "plain.h5": write_h5,
    "chunked.hdf5": lambda path, array: write_h5(path, array, chunks=(1, 1, *array.shape[2:]), compression="gzip"),
}


def pixels(field):
    return np.array([view.rgba() for view in field.views])


def saved(tmp_path, array, **options):
    np.save(tmp_path / "a.npy", array)
    return read_field(tmp_path, **options)


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_gives_its_views_and_is_named_when_truncated(name, tmp_path):
    WRITERS[name](tmp_path / name, VIEWS[:4])
    for given in (tmp_path, tmp_path / name):
        field = read_field(given)
        assert is_data_set(given) and (field.grid.rows, field.grid.columns) == (4, 5) and not field.warnings
        assert np.array_equal([view.read() for view in field.views], VIEWS[:4].reshape(-1, 36, 48, 3))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-2000])
    with pytest.raises(InputError, match=f"{name}: the file is truncated"):
        read_field(tmp_path)


@pytest.mark.parametrize("axes", ["uvcyx", "cuvyx", "yxcuv", "yxuvc", "uyvxc", "yuxvc"])
def test_the_shape_tells_the_axes(axes, tmp_path):
    field = saved(tmp_path, np.einsum(f"uvyxc->{axes}", VIEWS))
    assert warns(field, axes) and np.array_equal(field.view("view_01_03").read(), VIEWS[1, 3])


@pytest.mark.parametrize(("axes", "side"), [("cxyvu", 5), ("cyxuv", 5), ("yxcuv", 3), ("yxuvc", 3)])
def test_an_ambiguous_shape_asks(axes, side, tmp_path):
    array = np.einsum(f"uvyxc->{axes}", VIEWS[:side, :side])
    with pytest.raises(InputError, match=f"`axes='{axes}'`"):
        saved(tmp_path, array)
    assert np.array_equal(saved(tmp_path, array, axes=",".join(axes.upper())).view("view_01_02").read(), VIEWS[1, 2])
    with pytest.raises(InputError, match="do not fit"):
        saved(tmp_path, array, axes="uvyx")


@pytest.mark.parametrize(
    ("dtype", "black", "white"),
    [("f4", 0, 1), ("f2", 0, 1), ("f8", 0, 255), ("f4", -1, 1), (">u2", 0, 65535), ("u2", 0, 1023), ("i8", 0, 255)],
)
def test_any_range_of_values(dtype, black, white, tmp_path):
    array = black + VIEWS / 255 * (white - black)
    field = saved(tmp_path, (array if dtype[0] == "f" else array.round()).astype(dtype))
    assert np.array_equal(pixels(field)[..., :3], VIEWS.reshape(-1, 36, 48, 3))


@pytest.mark.parametrize("channel", [1, slice(1, 2)])
def test_grey_views(channel, tmp_path):
    assert np.array_equal(saved(tmp_path, VIEWS[..., channel]).views[7].read(), VIEWS[1, 2][..., [1, 1, 1]])


def test_alpha_is_kept_and_weights_only_find_dark_views(tmp_path):
    last = np.zeros((5, 5, 36, 48, 1), np.uint8)
    last[:, :, 8:-8, 8:-8] = 255
    field = saved(tmp_path, np.concatenate([VIEWS, last], -1))
    assert field.cutouts and np.array_equal(pixels(field)[3, ..., 3:], last[0, 3])
    last = np.random.default_rng(0).integers(150, 250, last.shape, np.uint8)
    last[0, 4] //= 20
    field = saved(tmp_path, np.concatenate([VIEWS, last], -1))
    assert len(field.views) == 24 and warns(field, "view_00_04") and pixels(field)[..., 3].min() == 255


def test_nan_is_masked_and_a_view_of_it_left_out(tmp_path):
    array = VIEWS / 255
    array[0, 0] = array[2, 2, 5, 6] = np.nan
    field = saved(tmp_path, array)
    assert warns(field, "view_00_00")
    assert np.argwhere(field.view("view_02_02").rgba()[..., 3] == 0).tolist() == [[5, 6]]


def test_one_of_several_arrays_is_chosen(tmp_path):
    savemat(tmp_path / "a.mat", {"small": VIEWS[:, :, ::2, ::2], "Large": VIEWS, "K": np.eye(3)})
    assert warns(read_field(tmp_path), "Used the array Large, and not small")
    assert read_field(tmp_path, images="small").views[0].camera.width == 24
    with pytest.raises(InputError, match=r"no array named LF.*small \(5, 5, 18, 24, 3\)"):
        read_field(tmp_path, images="LF")


def test_a_large_array_is_read_by_the_view_or_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(view_array, "most_bytes_held", lambda: 200_000)
    array = np.tile(VIEWS / 255, (3, 3, 1, 1, 1))
    np.save(tmp_path / "a.npy", array)
    tracemalloc.start()
    assert len(read_field(tmp_path).views) == 225
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes / 2
    with pytest.raises(InputError, match="too large for memory"):
        saved(tmp_path, np.asfortranarray(array))


@pytest.mark.parametrize(
    ("array", "cause"),
    [(VIEWS * 0, "blank"), (VIEWS.astype(object), "must hold numbers"), (VIEWS[0, 0], "no array of views")],
)
def test_what_is_no_light_field_is_refused(array, cause, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=cause):
        read_field(tmp_path / "a.npy")


def test_a_sequence_in_memory_is_arranged_and_copied():
    views = np.array(Capture.of(c.grid_cameras(3, 4, 0.15, 4.5, (128, 96))).images)
    field, expected = lfopt.load(views, camera_moves="right"), views.reshape(3, 4, 96, 128, 3).copy()
    views[:] = 0
    assert np.array_equal(lfopt.view_array(field), expected)


def test_a_batch_finds_each_file_and_a_scene_file_passes_the_settings(tmp_path):
    from lfopt.batching.tasks import find_tasks

    for name in ("one/a.npy", "two/b.npy", "two/c.npy"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        np.save(tmp_path / name, VIEWS.T)
    np.save(tmp_path / "two/depth.npy", np.ones((36, 48)))
    assert [task.name for task in find_tasks([tmp_path], {}, tmp_path / "out")] == ["one", "b", "c"]
    with pytest.raises(InputError, match=r"b\.npy, c\.npy is a scene of its own"):
        read_field(tmp_path / "two")
    (tmp_path / "a.toml").write_text('data = "one"\naxes = "cxyvu"\ncamera_moves = "Left"')
    assert np.array_equal(lfopt.view_array(tmp_path / "a.toml"), VIEWS[::-1, ::-1])


def test_a_raw_lytro_file_names_a_decoder(tmp_path):
    (tmp_path / "IMG_0001.LFR").write_bytes(b"\x89LFP\r\n\x1a\n")
    for given in (tmp_path, tmp_path / "IMG_0001.LFR"):
        with pytest.raises(InputError, match=r"IMG_0001\.LFR.*Lytro.*PlenoptiCam"):
            read_field(given)


def test_a_wholly_masked_view_makes_no_cut_outs(tmp_path):
    alpha = np.full((5, 5, 36, 48, 1), 255, np.uint8)
    alpha[2, 2] = 0
    assert not saved(tmp_path, np.concatenate([VIEWS, alpha], -1)).cutouts


def test_a_batch_misses_no_file_in_a_mixed_folder(tmp_path):
    from PIL import Image

    from lfopt.batching.tasks import find_tasks

    def found(**flags):
        return [task.name for task in find_tasks([tmp_path], flags, tmp_path / "out")]

    np.save(tmp_path / "a.npy", VIEWS)
    for name in ("b_qs5x5a1.33.png", "c.png"):
        Image.fromarray(np.vstack([np.hstack(row) for row in VIEWS])).save(tmp_path / name)
    assert found() == ["a", "b_qs5x5a1.33"]
    assert found(mosaic="5x5") == ["a", "b_qs5x5a1.33", "c"]
