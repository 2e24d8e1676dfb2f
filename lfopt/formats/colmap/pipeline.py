"""The process in which pycolmap finds features, matches them and places the pictures. `recovery.py` starts it.

Photographs get COLMAP's usual settings. Those must stay, since any change gives a known folder another world frame.
A video's frames are softer, more in number and in order, and get settings of their own.
"""

import json
import os
import sys
import threading
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import BinaryIO

import pycolmap

from lfopt.children import send, take_pipes
from lfopt.errors import InputError
from lfopt.formats.colmap.diagnosis import diagnosis, only_turns
from lfopt.formats.colmap.fixed_features import copy_without_fixed
from lfopt.formats.colmap.pairing import choose_pairs
from lfopt.formats.colmap.recovery import FEWEST_PICTURES, NEARLY_ALL, ColmapInput, Recovered
from lfopt.formats.colmap.zoom import copy_with_own_lenses, with_zoom
from lfopt.progress import Announce
from lfopt.threads import thread_count

FEATURES_PER_IMAGE = 2048  # more find more matches, but matching takes time as their square
PHOTO_SIDE, FRAME_SIDE = 1200, 1280  # pixels at which features are found; larger is more exact, and slower
ENLARGED_UP_TO = 1000  # pixels; SIFT doubles a smaller frame, and any photograph, at four times the cost
FAINT_CONTRAST = 0.002  # SIFT's peak threshold; a third of COLMAP's, for soft frames, plain rooms and small objects
MOST_MATCHED_IN_ALL_PAIRS = 60  # more photographs than this are matched with their neighbours and lookalikes
PHOTO_BREADTH = 2  # times a frame's lookalikes, since photographs need not be in order
CLEARLY_MORE = 1.1  # times the features; two models of one capture differ by less
_PICTURES_AT_ONCE, _PAIRS_AT_ONCE = 8, 400  # for each thread, between two reports of progress

Models = list[pycolmap.Reconstruction]
"""The largest is first."""


def recover(pictures: ColmapInput, target: Path, database: Path, announce: Announce) -> Recovered:
    pycolmap.set_random_seed(0)
    _extract_features(pictures, database, announce)
    _match_features(pictures, database, announce)
    models, zoom, has_fixed = _reconstruct(pictures, database, announce), None, False
    moving, pixel = database.with_name("moving.db"), max(1, pictures.side / PHOTO_SIDE)
    if not pictures.as_released and copy_without_fixed(database, moving, pixel):
        # The far distance stays in place too, for a camera on a rail. Then nothing is gained without it.
        _match_features(pictures, moving, announce)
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
    folder, names = pictures.folder, pictures.names
    mode = pycolmap.CameraMode.SINGLE if pictures.one_lens else pycolmap.CameraMode.AUTO
    announce("Finding features", 0, len(names))
    # Numbered beforehand, or the images' ids, and with them the model, would depend on which thread ends first.
    pycolmap.Database.open(database).close()
    pycolmap.import_images(database, folder, mode, names)
    reading = pycolmap.ImageReaderOptions(mask_path=pictures.masks) if pictures.masks else pycolmap.ImageReaderOptions()
    options = pycolmap.FeatureExtractionOptions(max_image_size=PHOTO_SIDE, num_threads=thread_count())
    options.sift.max_num_features = FEATURES_PER_IMAGE
    if pictures.are_frames or pictures.are_cutouts:
        options.sift.peak_threshold = FAINT_CONTRAST
    if pictures.are_frames:
        options.max_image_size = FRAME_SIDE
        options.sift.first_octave = -1 if pictures.side <= ENLARGED_UP_TO else 0
    for start in range(0, len(names), at_once := _PICTURES_AT_ONCE * thread_count()):
        announce("Finding features", start, len(names))
        some = names[start : start + at_once]
        pycolmap.extract_features(database, folder, some, mode, reading, options, pycolmap.Device.cpu)


def _match_features(pictures: ColmapInput, database: Path, announce: Announce) -> None:
    matching = pycolmap.FeatureMatchingOptions(num_threads=thread_count())
    verification = pycolmap.TwoViewGeometryOptions()
    verification.ransac.random_seed = 0
    few = len(pictures.names) <= MOST_MATCHED_IN_ALL_PAIRS
    if not pictures.are_frames and (few or pictures.as_released):
        announce("Matching features", 0, 0)
        match = pycolmap.match_exhaustive if few else pycolmap.match_sequential
        match(database, matching_options=matching, verification_options=verification, device=pycolmap.Device.cpu)
        return
    with closing(pycolmap.Database.open(database)) as stored:
        images = sorted(stored.read_all_images(), key=lambda image: image.name)
        breadth = 1 if pictures.are_frames else PHOTO_BREADTH
        pairs = choose_pairs(len(images), lambda index: stored.read_descriptors(images[index].image_id).data, breadth)
    lines, listed = [f"{images[a].name} {images[b].name}\n" for a, b in pairs], database.with_name("pairs.txt")
    pairing = pycolmap.ImportedPairingOptions(match_list_path=listed)
    verification.ransac.max_num_trials = 2000  # only pairs with nothing in common use more
    for start in range(0, len(lines), at_once := _PAIRS_AT_ONCE * thread_count()):
        announce("Matching features", start, len(lines))
        listed.write_text("".join(lines[start : start + at_once]), encoding="ascii")
        pycolmap.match_image_pairs(database, matching, pairing, verification, pycolmap.Device.cpu)


def _reconstruct(pictures: ColmapInput, database: Path, announce: Announce) -> Models:
    # If the camera only rotates, COLMAP may still make a model, with a false distortion.
    if pictures.are_frames and only_turns(database):
        return []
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


def _end_with_parent(orders: BinaryIO) -> None:
    orders.read()
    os._exit(1)


def main() -> None:
    orders, answers = take_pipes()
    order = json.loads(orders.readline())
    threading.Thread(target=_end_with_parent, args=(orders,), daemon=True).start()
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
