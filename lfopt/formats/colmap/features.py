"""Finds the SIFT features of pictures. Only COLMAP's own process imports this.

SIFT usually starts from the picture at twice its size, which takes three quarters of its time. Yet COLMAP keeps the
largest features, so a detailed picture gains little from that. Only small or plain ones are enlarged here.
"""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import pycolmap

from lfopt.formats.colmap.recovery import ColmapInput
from lfopt.threads import thread_count

FEATURES_PER_IMAGE = 2048  # more find more matches, but matching takes time as their square
PHOTO_SIDE, FRAME_SIDE = 1200, 1280  # pixels at which features are found; larger is more exact, and slower
FAINT_CONTRAST = 0.002  # SIFT's peak threshold; a third of COLMAP's, for soft frames, plain rooms and small objects
# A picture with fewer features is enlarged. Photographs lie farther apart than frames, so fewer of theirs match.
ENOUGH_IN_PHOTO, ENOUGH_IN_FRAME = 1536, 1024
ALWAYS_ENLARGED = 640  # pixels; a picture up to this size seldom has enough, and is quick to search
LARGEST_ENLARGED_FRAME = 1000  # pixels; a larger frame is too soft to show more


def find_features(pictures: ColmapInput, names: Sequence[str], database: Path) -> None:
    """Stores the features of these pictures, which the database lists already."""
    if pictures.are_frames and pictures.side > LARGEST_ENLARGED_FRAME:
        _extract(pictures, names, database, enlarged=False)
        return
    if pictures.side > ALWAYS_ENLARGED and not pictures.as_released:
        names = _store_detailed(pictures, names, database)
    if names:
        _extract(pictures, names, database, enlarged=True)


def _store_detailed(pictures: ColmapInput, names: Sequence[str], database: Path) -> list[str]:
    """Stores the features of the pictures that have enough without being enlarged, and returns the other names."""
    enough, plain = ENOUGH_IN_FRAME if pictures.are_frames else ENOUGH_IN_PHOTO, list(names)
    _extract(pictures, names, trial := database.with_name("trial.db"), enlarged=False)
    with closing(pycolmap.Database.open(trial)) as found, closing(pycolmap.Database.open(database)) as stored:
        ids = {image.name: image.image_id for image in stored.read_all_images()}
        for image in found.read_all_images():
            if found.num_keypoints_for_image(image.image_id) >= enough:
                stored.write_keypoints(ids[image.name], found.read_keypoints(image.image_id))
                stored.write_descriptors(ids[image.name], found.read_descriptors(image.image_id))
                plain.remove(image.name)
    trial.unlink()
    return plain


def _extract(pictures: ColmapInput, names: Sequence[str], database: Path, enlarged: bool) -> None:
    reading = pycolmap.ImageReaderOptions(mask_path=pictures.masks) if pictures.masks else pycolmap.ImageReaderOptions()
    side = FRAME_SIDE if pictures.are_frames else PHOTO_SIDE
    options = pycolmap.FeatureExtractionOptions(max_image_size=side, num_threads=thread_count())
    options.sift.max_num_features, options.sift.first_octave = FEATURES_PER_IMAGE, -1 if enlarged else 0
    if pictures.are_frames or pictures.are_cutouts:
        options.sift.peak_threshold = FAINT_CONTRAST
    mode = pycolmap.CameraMode.SINGLE if pictures.one_lens else pycolmap.CameraMode.AUTO
    pycolmap.extract_features(database, pictures.folder, names, mode, reading, options, pycolmap.Device.cpu)
