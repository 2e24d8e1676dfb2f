"""Structure from motion with pycolmap: from pictures to the files of a sparse model.

Photographs get COLMAP's usual settings. Those must stay, since any change gives a known folder another world frame.
A video's frames are softer, more in number and in order, and get settings of their own.
"""

import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError, LfoptError
from lfopt.formats.colmap.pairing import choose_pairs
from lfopt.progress import Announce
from lfopt.threads import thread_count

FEWEST_PICTURES = 3  # COLMAP discards points that only two pictures see
FEATURES_PER_IMAGE = 2048  # more find more matches, but matching takes time as their square
PHOTO_SIDE, FRAME_SIDE = 1200, 1280  # pixels at which features are found; larger is more exact, and slower
ENLARGED_UP_TO = 1000  # pixels; SIFT doubles a smaller frame, and any photograph, at four times the cost
FRAME_CONTRAST = 0.002  # SIFT's peak threshold; a third of COLMAP's, since rooms are plain and frames are soft
MOST_MATCHED_IN_ALL_PAIRS = 60  # more photographs than this are matched with their neighbours by name
FEW_FEATURES = 50  # in the median picture; with fewer, a failure is blamed on a lack of texture
WELL_MATCHED = 30  # verified matches; a pair with fewer is left out of the diagnosis
LEAST_PARALLAX = 0.0025  # of a picture's longer side, which a tenth of some pair's matches must show
_FOCAL_LENGTHS = np.geomspace(0.35, 2, 40)  # in longer sides; a longer lens cannot tell a turn from a step along a wall
_PICTURES_AT_ONCE, _PAIRS_AT_ONCE = 8, 400  # for each thread, between two reports of progress


@dataclass(frozen=True)
class ColmapInput:
    """Files that COLMAP reads, in one folder and with plain names.

    Attributes:
        source: What the user gave, for messages.
        side: The longest side of any.
        one_lens: Whether all share one camera model. Otherwise their sizes and EXIF data group them.
        are_frames: Whether they come from a video.
        bridges: The names of those that only serve to join the others, and are left out of the model.
    """

    source: Path
    paths: Sequence[Path]
    side: int
    one_lens: bool
    are_frames: bool = False
    bridges: Collection[str] = ()

    @property
    def kind(self) -> str:
        return "frames" if self.are_frames else "photographs"


def recover_model(pictures: ColmapInput, target: Path, announce: Announce) -> list[int]:
    """Writes the largest model into `target`. Returns how many pictures each model has that COLMAP found."""
    with tempfile.TemporaryDirectory(dir=target, ignore_cleanup_errors=True) as scratch, _quiet_colmap(pictures):
        database = Path(scratch) / "database.db"
        _extract_features(pictures, database, announce)
        _match_features(pictures, database, announce)
        # If the camera only rotates, COLMAP may still make a model, with a false distortion.
        models = [] if pictures.are_frames and _only_turns(database) else _reconstruct(pictures, database, announce)
        if not models:
            raise InputError(
                f"{pictures.source}: COLMAP found no poses for these {len(pictures.paths)} {pictures.kind}. "
                + _diagnosis(database)
            )
        models[0].extract_colors_for_all_images(pictures.paths[0].parent)
        models[0].write(target)
        return [model.num_reg_images() for model in models]


@contextmanager
def _quiet_colmap(pictures: ColmapInput) -> Iterator[None]:
    import pycolmap

    loudness, pycolmap.logging.minloglevel = pycolmap.logging.minloglevel, int(pycolmap.logging.Level.FATAL)
    pycolmap.set_random_seed(0)
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, ValueError) as error:
        raise LfoptError(f"{pictures.source}: COLMAP failed while recovering the poses: {error}") from error
    finally:
        pycolmap.logging.minloglevel = loudness


def _extract_features(pictures: ColmapInput, database: Path, announce: Announce) -> None:
    import pycolmap

    folder, names = pictures.paths[0].parent, [path.name for path in pictures.paths]
    mode = pycolmap.CameraMode.SINGLE if pictures.one_lens else pycolmap.CameraMode.AUTO
    announce("Finding features", 0, len(names))
    # Numbered beforehand, or the images' ids, and with them the model, would depend on which thread ends first.
    pycolmap.Database.open(database).close()
    pycolmap.import_images(database, folder, mode, names)
    options = pycolmap.FeatureExtractionOptions(max_image_size=PHOTO_SIDE, num_threads=thread_count())
    options.sift.max_num_features = FEATURES_PER_IMAGE
    if pictures.are_frames:
        options.max_image_size, options.sift.peak_threshold = FRAME_SIDE, FRAME_CONTRAST
        options.sift.first_octave = -1 if pictures.side <= ENLARGED_UP_TO else 0
    for start in range(0, len(names), at_once := _PICTURES_AT_ONCE * thread_count()):
        announce("Finding features", start, len(names))
        some = names[start : start + at_once]
        pycolmap.extract_features(database, folder, some, mode, extraction_options=options, device=pycolmap.Device.cpu)


def _match_features(pictures: ColmapInput, database: Path, announce: Announce) -> None:
    import pycolmap

    matching = pycolmap.FeatureMatchingOptions(num_threads=thread_count())
    verification = pycolmap.TwoViewGeometryOptions()
    verification.ransac.random_seed = 0
    if not pictures.are_frames:
        announce("Matching features", 0, 0)
        few = len(pictures.paths) <= MOST_MATCHED_IN_ALL_PAIRS
        match = pycolmap.match_exhaustive if few else pycolmap.match_sequential
        match(database, matching_options=matching, verification_options=verification, device=pycolmap.Device.cpu)
        return
    with closing(pycolmap.Database.open(database)) as stored:
        images = sorted(stored.read_all_images(), key=lambda image: image.name)
        pairs = choose_pairs(len(images), lambda index: stored.read_descriptors(images[index].image_id).data)
    lines, listed = [f"{images[a].name} {images[b].name}\n" for a, b in pairs], database.with_name("pairs.txt")
    pairing = pycolmap.ImportedPairingOptions(match_list_path=listed)
    verification.ransac.max_num_trials = 2000  # only pairs with nothing in common use more
    for start in range(0, len(lines), at_once := _PAIRS_AT_ONCE * thread_count()):
        announce("Matching features", start, len(lines))
        listed.write_text("".join(lines[start : start + at_once]), encoding="ascii")
        pycolmap.match_image_pairs(database, matching, pairing, verification, pycolmap.Device.cpu)


def _reconstruct(pictures: ColmapInput, database: Path, announce: Announce) -> list[Any]:
    """The models that COLMAP finds, the largest first."""
    import pycolmap

    # One thread, for the same model each time.
    options = pycolmap.IncrementalPipelineOptions(num_threads=1, random_seed=0, min_model_size=FEWEST_PICTURES)
    options.extract_colors = False
    if pictures.are_frames:
        # Bundle adjustment runs less often, and stops when it no longer gains.
        options.ba_global_frames_ratio = options.ba_global_points_ratio = 1.4
        options.ba_global_max_refinements = 2
        options.ba_global_function_tolerance, options.ba_local_function_tolerance = 1e-5, 1e-4
        # A walk through a plain room hangs together by few matches, many of which only two frames share.
        options.triangulation.ignore_two_view_tracks = False
        options.mapper.abs_pose_min_num_inliers, options.mapper.abs_pose_max_error = 15, 6
    count, placed = len(pictures.paths), 0

    def report_one() -> None:
        nonlocal placed
        announce(f"Placing the {pictures.kind}", min(placed, count), count)
        placed += 1

    report_one()
    models = pycolmap.incremental_mapping(
        database, pictures.paths[0].parent, database.parent, options, next_image_callback=report_one
    )
    for model in models.values():
        for image in [model.images[number] for number in model.reg_image_ids()]:
            if image.name in pictures.bridges:
                model.deregister_frame(image.frame_id)
    found = [model for model in models.values() if model.num_reg_images() >= FEWEST_PICTURES]
    return sorted(found, key=lambda model: -model.num_reg_images())


def _diagnosis(database: Path) -> str:
    """Why there is no model, from the features and their matches."""
    import pycolmap

    with closing(pycolmap.Database.open(database)) as stored:
        features = [stored.num_keypoints_for_image(image.image_id) for image in stored.read_all_images()]
        matched = [pair for pair in stored.read_two_view_geometries()[1] if len(pair.inlier_matches) >= WELL_MATCHED]
    if not features or np.median(features) < FEW_FEATURES:
        return "They have too little texture, or are too small or too blurred."
    if len(matched) < len(features) / 2:
        return "They overlap too little: take smaller steps, so that each shares two thirds with the next."
    if _only_turns(database):
        return "They show no parallax: the camera only turns or hardly moves, or the scene is far away. Step sideways."
    return "They need texture, plenty of overlap, and a camera that moves rather than only turns."


def _only_turns(database: Path) -> bool:
    """Whether a rotation explains the matches of every pair."""
    import pycolmap

    with closing(pycolmap.Database.open(database)) as stored:

        def centred(image: int, features: np.ndarray) -> np.ndarray:
            camera = stored.read_camera(stored.read_image(image).camera_id)
            size = np.array([camera.width, camera.height])
            return (stored.read_keypoints(image)[features, :2] - size / 2) / size.max()

        for pair, geometry in zip(*stored.read_two_view_geometries(), strict=True):
            if len(matches := geometry.inlier_matches) >= WELL_MATCHED:
                first, second = map(centred, pycolmap.pair_id_to_image_pair(pair), matches.T)
                if all(_parallax(first, second, focal) > LEAST_PARALLAX for focal in _FOCAL_LENGTHS):
                    return False
    return True


def _parallax(first: np.ndarray, second: np.ndarray, focal: float) -> float:
    """The distance between matches [N, 2] after the best rotation, ignoring the worst tenth, which may be false."""
    rays = [np.column_stack([points, np.full(len(points), focal)]) for points in (first, second)]
    here, there = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in rays)
    gaps, bound = np.zeros(len(first)), 0.0
    for _ in range(2):
        left, _, right = np.linalg.svd(here[gaps <= bound].T @ there[gaps <= bound])
        gaps = focal * np.linalg.norm(here @ left @ right - there, axis=1)
        bound = float(np.percentile(gaps, 90))
    return bound


def shortfall(sizes: Sequence[int], count: int) -> str:
    """What to add to the message on how many of `count` pictures were placed, given the `sizes` of the models."""
    if sizes[0] >= 0.9 * count:
        return ""
    apart = f" Other parts, of {', '.join(map(str, sizes[1:6]))}, could not be joined to it." if sizes[1:] else ""
    return f"{apart} Blur, plain surfaces and quick turns break a capture apart."
