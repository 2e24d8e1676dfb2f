"""Which pictures are enlarged for their features, and how features are matched."""

from contextlib import closing

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from lfopt.formats.colmap.recovery import ColmapInput, recover_model
from tests.formats.colmap.scenes import camera_at, photograph, save
from tests.formats.video.films import pattern

pycolmap = pytest.importorskip("pycolmap")


def descriptors(values):
    return np.rint(512 * values / np.linalg.norm(values, axis=1, keepdims=True)).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("counts", [(700, 500), (40, 600), (1, 1), (0, 5), (5, 0)])
def test_matches_are_those_of_a_search_in_both_directions(counts):
    from lfopt.formats.colmap.matching import match_descriptors

    random = np.random.default_rng(0)
    spots = random.random((400, 128)) ** 4  # some are seen twice in a picture, and some much changed
    first, second = (
        descriptors(spots[random.integers(400, size=n)] + random.random((n, 128)) ** 4 * random.random((n, 1)))
        for n in counts
    )
    gaps = cdist(first, second) / 512

    def clear(gaps):
        rows = enumerate(np.pad(gaps, [(0, 0), (0, 2)], constant_values=np.inf))
        return {(n, row.argmin()) for n, row in rows if row.min() <= 0.7 and row.min() < 0.8 * np.sort(row)[1]}

    expected = sorted(clear(gaps) & {(row, column) for column, row in clear(gaps.T)})
    assert list(map(tuple, match_descriptors(first, second))) == expected
    assert len(expected) > 5 or min(counts) < 2


@pytest.mark.slow
def test_only_a_plain_picture_is_enlarged(tmp_path):
    from lfopt.formats.colmap.features import ENOUGH_IN_FRAME, find_features

    detailed, plain = pattern(500, 660), np.full((500, 660), 128, np.uint8)
    plain[:150, :200] = detailed[:150, :200]
    folder, names, database = save(tmp_path / "images", [plain, detailed]), ["00.png", "01.png"], tmp_path / "a.db"
    pycolmap.Database.open(database).close()
    pycolmap.import_images(database, folder, pycolmap.CameraMode.SINGLE, names)
    find_features(ColmapInput(folder, folder, names, 660, one_lens=True, are_frames=True), names, database)
    with closing(pycolmap.Database.open(database)) as stored:
        few, many = map(stored.read_keypoints, (1, 2))
        assert [len(stored.read_descriptors(image).data) for image in (1, 2)] == [len(few), len(many)]
    # SIFT's finest scale is 1.6 pixels of the picture that it is given.
    assert np.hypot(few[:, 2], few[:, 4]).min() < 1 < np.hypot(many[:, 2], many[:, 4]).min()
    assert len(many) >= ENOUGH_IN_FRAME and np.median(few[:, 0]) < 200


@pytest.mark.slow
def test_a_long_video_gets_the_same_poses_on_any_threads_and_reports_its_progress(tmp_path, monkeypatch):
    cameras = [camera_at(np.array([x, 0, -4.5]), (0, 0, 0), 130, (128, 96)) for x in np.linspace(-2, 2, 22)]
    folder = save(tmp_path / "images", [photograph(camera)[0] for camera in cameras])
    names, models = sorted(path.name for path in folder.iterdir()), []
    for threads in "13":
        monkeypatch.setenv("LFOPT_THREADS", threads)
        (target := tmp_path / threads).mkdir()
        states = []
        pictures = ColmapInput(folder, folder, names, 128, one_lens=True, are_frames=True)
        assert recover_model(pictures, target, lambda *state, states=states: states.append(state)).parts == [22]
        shares = [done / total for stage, done, total in states if stage == "Matching features" and total]
        assert shares == sorted(shares) and 0 == shares[0] < shares[-1] < 1
        models.append((target / "images.bin").read_bytes())
    assert models[0] == models[1]


def test_fixed_features_stay_out_of_a_pair_that_is_first_matched_without_them(tmp_path):
    from lfopt.formats.colmap.fixed_features import copy_without_fixed
    from lfopt.formats.colmap.matching import match_pairs

    random = np.random.default_rng(0)
    caption, points = random.uniform((20, 400), (620, 470), (40, 2)), random.uniform((-1, -1, 4), (1, 1, 7), (60, 3))
    looks = descriptors(random.random((100, 128)) ** 4)
    looks = pycolmap.FeatureDescriptors(type=pycolmap.FeatureExtractorType.SIFT, data=looks)
    with closing(pycolmap.Database.open(tmp_path / "all.db")) as stored:
        lens = stored.write_camera(
            pycolmap.Camera(model="SIMPLE_PINHOLE", width=640, height=480, params=[500, 320, 240])
        )
        ids = [stored.write_image(pycolmap.Image(name=f"{frame}.jpg", camera_id=lens)) for frame in range(4)]
        for frame, image in enumerate(ids):
            moving = 500 * (points[:, :2] - (0.2 * frame, 0.05 * frame)) / points[:, 2:] + (320, 240)
            places = np.vstack([caption, moving]) + random.normal(0, 0.1, (100, 2))
            stored.write_keypoints(image, places.astype(np.float32))
            stored.write_descriptors(image, looks)
        match_pairs(stored, ids, [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)], True)
    fixed = copy_without_fixed(tmp_path / "all.db", tmp_path / "moving.db", 1)
    with closing(pycolmap.Database.open(tmp_path / "moving.db")) as stored:
        match_pairs(stored, ids, [(0, 3)], True, fixed)
        assert stored.read_matches(ids[0], ids[3]).tolist() == [[feature] * 2 for feature in range(40, 100)]
