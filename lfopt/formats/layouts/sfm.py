"""Photographs with no poses: COLMAP recovers them, once, and the model is kept in the user's cache."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from lfopt.errors import InputError, LfoptError
from lfopt.formats.colmap.reading import model_suffix, read_model
from lfopt.formats.images import read_header
from lfopt.formats.layouts.colmap import field_from_model
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.masks import find_masks
from lfopt.formats.text import read_bytes
from lfopt.scene import LightField
from lfopt.threads import thread_count

log = logging.getLogger(__name__)

CACHE_VARIABLE = "LFOPT_CACHE"
FEWEST_PHOTOS = 3  # COLMAP discards points that only two photographs see
FEATURE_IMAGE_SIDE = 1200
FEATURES_PER_IMAGE = 2048
MOST_MATCHED_IN_ALL_PAIRS = 60  # more photographs than this are matched with their neighbours by name
_RECIPE = b"1"  # changes whenever the settings above would give another model


def read_photos(root: Path, paths: Sequence[Path], downscale: int | None) -> LightField:
    """The light field of photographs in one folder, with poses from structure from motion."""
    folder = paths[0].parent
    if len(paths) < FEWEST_PHOTOS:
        raise InputError(
            f"{folder}: there are no poses, and recovering them needs at least {FEWEST_PHOTOS} photographs, "
            f"but there {'is only one' if len(paths) == 1 else 'are only two'}."
        )
    check_limit(folder, len(paths), MAX_VIEWS, "photographs")
    sizes = {(header.width, header.height) for header in map(read_header, paths)}
    kept = _cache_folder() / _fingerprint(paths)
    if model_suffix(kept) is None:
        try:
            _recover_poses(paths, kept, one_size=len(sizes) == 1)
        except OSError as error:
            raise LfoptError(
                f"{kept.parent}: the recovered poses cannot be kept here ({error.strerror or error}). "
                f"Set {CACHE_VARIABLE} to a folder that you can write to."
            ) from error
    model = read_model(kept)
    posed = [folder / image.name for image in model.images.values()]
    field = field_from_model("photos", folder, model, posed, find_masks(root, posed), downscale)
    note = f"The photographs had no poses. COLMAP recovered {len(posed)} of {len(paths)}; its model is kept in {kept}."
    return replace(field, warnings=(note, *field.warnings))


def _cache_folder() -> Path:
    usual = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    return Path(os.environ.get(CACHE_VARIABLE) or Path(usual) / "lfopt") / "poses"


def _fingerprint(paths: Sequence[Path]) -> str:
    """Depends on names and contents alone, so a folder that is moved or copied keeps its poses."""
    digest = hashlib.sha256(_RECIPE)
    for path in paths:
        digest.update(os.fsencode(path.name) + hashlib.sha256(read_bytes(path)).digest())
    return digest.hexdigest()[:24]


def _recover_poses(paths: Sequence[Path], kept: Path, one_size: bool) -> None:
    folder = paths[0].parent
    try:
        import pycolmap
    except ImportError as error:
        raise InputError(
            f"{folder}: these photographs have no poses. To have them recovered, install the sfm extra: "
            "pip install 'lfopt[sfm]'. Or run COLMAP yourself and put its model in sparse/0."
        ) from error
    log.warning("Recovering the poses of %d photographs with COLMAP. This may take minutes, once.", len(paths))
    kept.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=kept.parent, prefix="unfinished-") as scratch:
        loudness, pycolmap.logging.minloglevel = pycolmap.logging.minloglevel, int(pycolmap.logging.Level.FATAL)
        try:
            models = _reconstruct(paths, Path(scratch), one_size)
        except (RuntimeError, ValueError) as error:
            raise LfoptError(f"{folder}: COLMAP failed while recovering the poses: {error}") from error
        finally:
            pycolmap.logging.minloglevel = loudness
        if not models:
            raise InputError(
                f"{folder}: COLMAP found no poses for these {len(paths)} photographs. They need texture, plenty of "
                "overlap, and a camera that moves rather than only turns."
            )
        finished = Path(scratch) / "largest"
        finished.mkdir()
        max(models, key=lambda model: model.num_reg_images()).write(finished)
        with suppress(OSError):  # another process finished first, and both use its model
            finished.rename(kept)


def _reconstruct(paths: Sequence[Path], scratch: Path, one_size: bool) -> list:
    import pycolmap

    database, folder, cpu = scratch / "database.db", paths[0].parent, pycolmap.Device.cpu
    pycolmap.set_random_seed(0)
    extraction = pycolmap.FeatureExtractionOptions(max_image_size=FEATURE_IMAGE_SIDE, num_threads=thread_count())
    extraction.sift.max_num_features = FEATURES_PER_IMAGE
    # Without EXIF data COLMAP would give each frame of a video a lens of its own.
    tagged = all(read_header(path).has_focal_length for path in paths)
    mode = pycolmap.CameraMode.SINGLE if one_size and not tagged else pycolmap.CameraMode.AUTO
    names = [path.name for path in paths]
    pycolmap.extract_features(database, folder, names, mode, extraction_options=extraction, device=cpu)

    verification = pycolmap.TwoViewGeometryOptions()
    verification.ransac.random_seed = 0
    match = pycolmap.match_exhaustive if len(paths) <= MOST_MATCHED_IN_ALL_PAIRS else pycolmap.match_sequential
    matching = pycolmap.FeatureMatchingOptions(num_threads=thread_count())
    match(database, matching_options=matching, verification_options=verification, device=cpu)

    options = pycolmap.IncrementalPipelineOptions(num_threads=1, random_seed=0, min_model_size=FEWEST_PHOTOS)
    return list(pycolmap.incremental_mapping(database, folder, scratch, options).values())
