"""The process in which pycolmap finds features, matches them and places the pictures. `recovery.py` starts it.

The photographs of an earlier release's run get COLMAP's usual steps. Those must stay, since any change gives them
another world frame. A video's frames are softer, more in number and in order, and get settings of their own.
"""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import TypeVar

import pycolmap

from lfopt.children import end_with_parent, send, take_pipes
from lfopt.errors import InputError
from lfopt.formats.colmap.diagnosis import diagnosis, only_turns
from lfopt.formats.colmap.features import PHOTO_SIDE, find_features
from lfopt.formats.colmap.fixed_features import Fixed, copy_without_fixed
from lfopt.formats.colmap.matching import Pair, match_pairs
from lfopt.formats.colmap.pairing import ALL_PAIRS_UP_TO, OFFSETS, choose_pairs, is_tied_already
from lfopt.formats.colmap.recovery import FEWEST_PICTURES, NEARLY_ALL, ColmapInput, Recovered
from lfopt.formats.colmap.zoom import copy_with_own_lenses, with_zoom
from lfopt.progress import Announce
from lfopt.threads import single_threaded_blas, thread_count

MOST_MATCHED_IN_ALL_PAIRS = 60  # more photographs than this are matched with their neighbours and lookalikes
PHOTO_BREADTH = 2  # times a frame's lookalikes, since photographs need not be in order
BRISKLY_PLACED = 0.95  # of the frames; a walk with fewer has weak links, and is placed again with more care
CLEARLY_MORE = 1.1  # times the features; two models of one capture differ by less
_PICTURES_AT_ONCE, _PAIRS_AT_ONCE = 8, 50  # for each thread, between two reports of progress

Item = TypeVar("Item")
Models = list[pycolmap.Reconstruction]
"""The largest is first."""


def recover(pictures: ColmapInput, target: Path, database: Path, announce: Announce) -> Recovered:
    pycolmap.set_random_seed(0)
    _extract_features(pictures, database, announce)
    _match_features(pictures, database, announce)
    models, zoom, has_fixed = _reconstruct(pictures, database, announce), None, False
    moving, pixel = database.with_name("moving.db"), max(1, pictures.side / PHOTO_SIDE)
    if not pictures.as_released and (fixed := copy_without_fixed(database, moving, pixel)):
        # The far distance stays in place too, for a camera on a rail. Then nothing is gained without it.
        _match_features(pictures, moving, announce, fixed)
        others = _reconstruct(pictures, moving, announce)
        is_whole = bool(others) and others[0].num_reg_images() >= NEARLY_ALL * len(pictures.names)
        # Where there was no model, a fragment is worth less than a refusal that asks for masks.
        if has_fixed := (is_whole or bool(models)) and _observations(others) > CLEARLY_MORE * _observations(models):
            models, database = others, moving
    if not pictures.as_released and (models or not only_turns(database)):
        models, zoom = _allowing_for_zoom(models, pictures, database, announce)
    models = _without_bridges(models, pictures)
    if not models:
        raise InputError(
            f"{pictures.source}: COLMAP found no poses for these {len(pictures.names)} {pictures.kind}. "
            + diagnosis(database)
        )
    models[0].extract_colors_for_all_images(pictures.folder)
    models[0].write(target)
    return Recovered([model.num_reg_images() for model in models], zoom, has_fixed)


def _extract_features(pictures: ColmapInput, database: Path, announce: Announce) -> None:
    mode = pycolmap.CameraMode.SINGLE if pictures.one_lens else pycolmap.CameraMode.AUTO
    announce("Finding features", 0, len(pictures.names))
    # Numbered beforehand, or the images' ids, and with them the model, would depend on which thread ends first.
    pycolmap.Database.open(database).close()
    pycolmap.import_images(database, pictures.folder, mode, pictures.names)
    for done, some in _batches(pictures.names, _PICTURES_AT_ONCE):
        announce("Finding features", done, len(pictures.names))
        find_features(pictures, some, database)


def _match_features(pictures: ColmapInput, database: Path, announce: Announce, fixed: Fixed | None = None) -> None:
    few = len(pictures.names) <= MOST_MATCHED_IN_ALL_PAIRS
    announce("Matching features", 0, 0)
    if not pictures.are_frames and (few or pictures.as_released):
        matching = pycolmap.FeatureMatchingOptions(num_threads=thread_count())
        verification = pycolmap.TwoViewGeometryOptions()
        verification.ransac.random_seed = 0
        match = pycolmap.match_exhaustive if few else pycolmap.match_sequential
        match(database, matching_options=matching, verification_options=verification, device=pycolmap.Device.cpu)
        return
    with closing(pycolmap.Database.open(database)) as stored, single_threaded_blas:
        ids = [image.image_id for image in sorted(stored.read_all_images(), key=lambda image: image.name)]
        breadth = 1 if pictures.are_frames else PHOTO_BREADTH
        pairs = choose_pairs(len(ids), lambda index: stored.read_descriptors(ids[index]).data, breadth)
        verified: dict[Pair, int] = {}

        def match_all(wanted: list[Pair], pending: int) -> None:
            for done, some in _batches(wanted, _PAIRS_AT_ONCE):
                announce("Matching features", len(pairs) - pending - len(wanted) + done, len(pairs))
                verified.update(match_pairs(stored, ids, some, pictures.are_frames, fixed))

        # A frame's neighbours come first, since they show which of its lookalikes are worth matching.
        is_long = pictures.are_frames and len(ids) > ALL_PAIRS_UP_TO
        lookalikes = {(first, second) for first, second in pairs if is_long and second - first not in OFFSETS}
        match_all([pair for pair in pairs if pair not in lookalikes], len(lookalikes))
        match_all([pair for pair in sorted(lookalikes) if not is_tied_already(*pair, verified)], 0)


def _batches(items: Sequence[Item], for_each_thread: int) -> Iterator[tuple[int, Sequence[Item]]]:
    """A few items at a time, with the number of those before them."""
    for start in range(0, len(items), at_once := for_each_thread * thread_count()):
        yield start, items[start : start + at_once]


def _reconstruct(pictures: ColmapInput, database: Path, announce: Announce) -> Models:
    # If the camera only rotates, COLMAP may still make a model, with a false distortion.
    if pictures.are_frames and only_turns(database):
        return []
    if pictures.are_frames:
        models, wanted = _map(pictures, database, announce, brisk=True), {*pictures.names} - {*pictures.bridges}
        placed = {models[0].images[number].name for number in models[0].reg_image_ids()} if models else set()
        if len(placed & wanted) >= BRISKLY_PLACED * len(wanted):
            return models
    return _map(pictures, database, announce, brisk=False)


def _map(pictures: ColmapInput, database: Path, announce: Announce, brisk: bool) -> Models:
    """COLMAP's incremental mapping. If `brisk`, it adjusts less, which suffices where frames are well tied."""
    # One thread, for the same model each time.
    options = pycolmap.IncrementalPipelineOptions(num_threads=1, random_seed=0, min_model_size=FEWEST_PICTURES)
    options.extract_colors = False
    if not pictures.as_released:  # bundle adjustment stops when it no longer gains
        options.ba_global_function_tolerance, options.ba_local_function_tolerance = 1e-5, 1e-4
    if pictures.are_frames:
        options.ba_global_frames_ratio = options.ba_global_points_ratio = 1.4  # it runs less often, too
        options.ba_global_max_refinements = 2
        # A walk through a plain room hangs together by few matches, many of which only two frames share.
        options.triangulation.ignore_two_view_tracks = False
        options.mapper.abs_pose_min_num_inliers, options.mapper.abs_pose_max_error = 15, 6
    if brisk:
        options.ba_global_max_refinements = options.ba_local_max_refinements = 1
        options.ba_global_function_tolerance, options.ba_local_max_num_iterations = 1e-4, 3
    count, placed = len(pictures.names), 0

    def report_one() -> None:
        nonlocal placed
        announce(f"Placing the {pictures.kind}", min(placed, count), count)
        placed += 1

    report_one()
    models = pycolmap.incremental_mapping(
        database, pictures.folder, database.parent, options, next_image_callback=report_one
    )
    return _largest_first(list(models.values()))


def _allowing_for_zoom(
    models: Models, pictures: ColmapInput, database: Path, announce: Announce
) -> tuple[Models, float | None]:
    """`models` as they are, unless a lens that they share zooms. Then better ones, and the factor of the zoom."""
    with closing(pycolmap.Database.open(database)) as stored:
        lenses = {image.image_id: image.camera_id for image in stored.read_all_images()}
    if len(set(lenses.values())) == len(lenses):
        return models, None
    placed = models[0].num_reg_images() if models else 0
    mended = with_zoom(models[0], lenses) if models else None
    if not mended and placed >= NEARLY_ALL * len(lenses):
        return models, None
    # A strong zoom breaks a model with one lens apart, or costs it many points. So the pictures are placed afresh.
    copy_with_own_lenses(database, apart := database.with_name("own-lenses.db"))
    afresh = _reconstruct(pictures, apart, announce)
    # Free lenses also place a few pictures that hardly match, and wrongly. That is no sign of a zoom.
    wanted = placed if mended else placed + (1 - NEARLY_ALL) * len(lenses)
    again = with_zoom(afresh[0], lenses) if afresh and afresh[0].num_reg_images() >= wanted else None
    if again and (not mended or _observations([again[0]]) > _observations([mended[0]])):
        return [again[0], *afresh[1:]], again[1]
    return ([mended[0], *models[1:]], mended[1]) if mended else (models, None)


def _without_bridges(models: Models, pictures: ColmapInput) -> Models:
    for model in models:
        for image in [model.images[number] for number in model.reg_image_ids()]:
            if image.name in pictures.bridges:
                model.deregister_frame(image.frame_id)
    return _largest_first(models)


def _observations(models: Models) -> int:
    """How many features the largest model explains."""
    return models[0].compute_num_observations() if models else 0


def _largest_first(models: Models) -> Models:
    found = [model for model in models if model.num_reg_images() >= FEWEST_PICTURES]
    return sorted(found, key=lambda model: -model.num_reg_images())


def main() -> None:
    orders, answers = take_pipes()
    order = json.loads(orders.readline())
    end_with_parent(orders)
    pycolmap.logging.minloglevel = int(pycolmap.logging.Level.FATAL)
    pictures = ColmapInput(**order["pictures"])
    pictures = replace(pictures, folder=Path(pictures.folder), masks=pictures.masks and Path(pictures.masks))
    target, database = Path(order["target"]), Path(order["scratch"]) / "database.db"
    try:
        recovered = recover(pictures, target, database, lambda *state: send(answers, {"progress": state}))
    except InputError as error:
        send(answers, {"refusal": str(error)})
    except Exception as error:  # the parent quotes this, and a traceback would crowd it out
        sys.exit(f"{type(error).__name__}: {error}")
    else:
        send(answers, {"recovered": asdict(recovered)})


if __name__ == "__main__":
    main()
