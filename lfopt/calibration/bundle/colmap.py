"""Bundles from and to COLMAP models."""

from dataclasses import replace

import numpy as np

from lfopt.calibration.bundle.intrinsics import Intrinsics
from lfopt.calibration.bundle.reconstruction import Bundle
from lfopt.errors import InputError
from lfopt.formats.colmap.model import Model, ModelCamera, ModelImage, ModelPoints, parameter_names

_GREY = 128  # of 255; COLMAP's points need a colour, and a bundle has none


def bundle_from_model(model: Model) -> Bundle:
    """Cameras and intrinsics come in the order of the model's own."""
    images, lens_rows = list(model.images.values()), {key: row for row, key in enumerate(model.cameras)}
    seen = [model.observations(image) for image in images]
    if not any(len(rows) for rows, _ in seen):
        raise InputError("the model has no observed points, so there is nothing to adjust. Triangulate it first.")
    return Bundle(
        R=np.array([image.R for image in images]),
        t=np.array([image.t for image in images]),
        intrinsics=tuple(Intrinsics(camera.model, camera.parameters) for camera in model.cameras.values()),
        intrinsics_of=np.array([lens_rows[image.camera_id] for image in images]),
        points=model.points.positions,
        camera_of=np.repeat(np.arange(len(images)), [len(rows) for rows, _ in seen]),
        point_of=np.concatenate([rows for rows, _ in seen]),
        pixels=np.concatenate([pixels for _, pixels in seen]),
        colmap=model,
    )


def model_from_bundle(bundle: Bundle) -> Model:
    """The bundle's numbers in the model that it was read from, or in a new one if its observations have changed."""
    model = bundle.colmap
    if model is None or not _same_structure(bundle, bundle_from_model(model)):
        model = _new_model(bundle)
    else:
        lenses, poses = zip(model.cameras.items(), bundle.intrinsics, strict=True), zip(bundle.R, bundle.t, strict=True)
        model = replace(
            model,
            cameras={key: replace(old, model=new.model, parameters=new.parameters) for (key, old), new in lenses},
            images={
                key: replace(old, R=R, t=t) for (key, old), (R, t) in zip(model.images.items(), poses, strict=True)
            },
        )
    return _with_points(model, bundle)


def _same_structure(a: Bundle, b: Bundle) -> bool:
    arrays = ("intrinsics_of", "camera_of", "point_of", "pixels")
    sizes = (len(a.points), len(a.intrinsics)) == (len(b.points), len(b.intrinsics))
    return sizes and all(np.array_equal(getattr(a, name), getattr(b, name)) for name in arrays)


def _new_model(bundle: Bundle) -> Model:
    """Numbered images, just large enough for their observations round a central principal point."""
    cameras, shifts = {}, []
    for row, lens in enumerate(bundle.intrinsics):
        place = parameter_names(lens.model).index("cx")
        centre, parameters = lens.parameters[place : place + 2], lens.parameters.copy()
        pixels = bundle.pixels[bundle.intrinsics_of[bundle.camera_of] == row]
        half = np.ceil(np.abs(pixels - centre).max(axis=0, initial=1))
        shifts.append(np.zeros(2) if centre.any() else half)  # BAL counts pixels from the principal point
        parameters[place : place + 2] += shifts[-1]
        width, height = np.ceil(np.maximum(centre + shifts[-1], 0) + half).astype(int).tolist()
        cameras[row + 1] = ModelCamera(lens.model, width, height, parameters)
    images = {}
    for row, lens_row in enumerate(bundle.intrinsics_of.tolist()):
        own = bundle.camera_of == row
        pixels, point_ids = bundle.pixels[own] + shifts[lens_row], bundle.point_of[own] + 1
        images[row + 1] = ModelImage(f"{row:05}.jpg", lens_row + 1, bundle.R[row], bundle.t[row], pixels, point_ids)
    count = len(bundle.points)
    colours, none = np.full((count, 3), _GREY, np.uint8), np.zeros(count, np.int64)
    points = ModelPoints(np.arange(1, count + 1), bundle.points, colours, none, none, np.empty((0, 2), np.int64))
    return Model(cameras, images, points)


def _with_points(model: Model, bundle: Bundle) -> Model:
    """New positions and errors, and tracks rebuilt from the images' features so that the two always agree."""
    ids, images, tracks = model.points.ids, {}, []
    for key, image in model.images.items():
        known = np.isin(image.point_ids, ids)
        images[key] = replace(image, point_ids=np.where(known, image.point_ids, -1))
        tracks.append(np.column_stack([image.point_ids[known], np.full(known.sum(), key), np.flatnonzero(known)]))
    joined = np.concatenate(tracks)
    lengths = np.bincount(bundle.point_of, minlength=len(ids))
    errors = np.bincount(bundle.point_of, np.linalg.norm(bundle.errors(), axis=1), len(ids)) / lengths.clip(1)
    ordered = joined[np.argsort(joined[:, 0], kind="stable"), 1:]
    points = replace(model.points, positions=bundle.points, errors=errors, track_lengths=lengths, tracks=ordered)
    return Model(model.cameras, images, points)
