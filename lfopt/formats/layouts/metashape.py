"""The cameras that Agisoft Metashape, or PhotoScan before it, exports as XML."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.assembly import assemble, missing_warnings
from lfopt.formats.cameras import camera_at, intrinsics
from lfopt.formats.folders import files_named
from lfopt.formats.layouts.metashape_groups import locate_cameras
from lfopt.formats.lens import Lens
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoFile
from lfopt.formats.text import located, parse_number, parse_numbers, some_of
from lfopt.formats.xml_files import read_xml
from lfopt.scene import LightField

_OPENING = re.compile(rb"<chunk\b|<!DOCTYPE\s+document\b")
_OPENING_BYTES = 8192  # read from each XML file to recognise an export without parsing it
_FISHEYES = ("fisheye", "equidistant_fisheye")


def camera_files(root: Path) -> list[Path]:
    """The XML files in `root` that are named, or begin, as an export of cameras."""

    def is_export(path: Path) -> bool:
        with path.open("rb") as file:
            opening = file.read(_OPENING_BYTES).replace(b"\0", b"")  # as ASCII, if it is UTF-16
        is_spoilt = b"<!ENTITY" in opening or b"<" not in opening  # to be refused, not passed over
        return bool(_OPENING.search(opening)) or (is_spoilt and "camera" in path.name.lower())

    return list(filter(is_export, files_named(root, r".*\.xml")))


def read_metashape(source: Path, options: ReadOptions) -> LightField:
    """The light field of the largest set of cameras that were aligned together, in the frame of its transform."""
    chunks = list(read_xml(source).iter("chunk"))
    listed = [(chunk, camera) for chunk in chunks for camera in chunk.iterfind("cameras//camera")]
    check_limit(source, len(listed), MAX_VIEWS, "cameras")
    aligned = [(chunk, camera) for chunk, camera in listed if _is_usable(camera)]
    if not aligned:
        raise InputError(f"{source}: it holds no aligned cameras. Align the photos in Metashape, then Export Cameras.")
    ((chunk, component), _), *_ = Counter((chunk, each.get("component_id")) for chunk, each in aligned).most_common(1)
    cameras = [each for own, each in aligned if own is chunk and each.get("component_id") == component]
    labels = [camera.get("label", "") for camera in cameras]
    paths, warnings = locate_cameras(source.parent, options.images, chunk, cameras)
    warnings += missing_warnings(source, labels, paths)
    used = set(cameras)
    if skipped := [camera.get("label", "") for _, camera in listed if camera not in used]:
        warnings += (
            f"Skipped {len(skipped)} cameras that are disabled, or not aligned with the rest: {some_of(skipped)}.",
        )
    if any(camera.find("rolling_shutter") is not None for camera in cameras):
        warnings += (f"{source.name} corrects for a rolling shutter, which is not used: each picture has one pose.",)

    with located(source):
        scale, rotation, translation = _to_world(chunk, component)
    sensors = {sensor.get("id"): sensor for sensor in chunk.iterfind("sensors/sensor")}
    photos: dict[Path, PhotoFile] = {}
    for camera, label, path in zip(cameras, labels, paths, strict=True):
        if path is None:
            continue
        with located(f"{source}, camera {label}"):
            if path in photos:
                raise InputError(
                    "two cameras have this label. Put each folder of photographs in a camera group of its name."
                )
            K, size, lens = _calibration(sensors.get(camera.get("sensor_id")))
            pose = _numbers(camera, "transform", np.eye(4))  # camera to chunk, with x right, y down and z forward
            centre = scale * rotation @ pose[:3, 3] + translation
            photos[path] = PhotoFile(path, camera_at(K, (rotation @ pose[:3, :3]).T, centre, *size), lens)
    field = assemble("metashape", source, list(photos.values()), options.downscale)
    lenses = [photo.lens for photo in photos.values() if photo.lens.distorts]
    models = sorted({"Metashape fisheye" if lens.fisheye else "Metashape frame" for lens in lenses})
    return replace(field, camera_model=", ".join(models) or "pinhole", warnings=warnings + field.warnings)


def _is_usable(camera: Element) -> bool:
    return camera.find("transform") is not None and camera.get("enabled", "").strip().lower() not in ("false", "0")


def _numbers(parent: Element, tag: str, default: np.ndarray) -> np.ndarray:
    """The numbers in a child, which must be as many as in `default`."""
    text = parent.findtext(tag)
    if text is None:
        return default
    with located(tag):
        numbers = parse_numbers(text.split())
        if len(numbers) != default.size:
            raise InputError(f"expected {default.size} numbers, not {len(numbers)}.")
    return numbers.reshape(default.shape)


def _to_world(chunk: Element, component: str | None) -> tuple[float, np.ndarray, np.ndarray]:
    """The scale, rotation and translation from the chunk's own coordinates to those of its markers or its map."""
    own = [each.find("transform") for each in chunk.iterfind("components/component") if each.get("id") == component]
    transform = next((each for each in (*own, chunk.find("transform")) if each is not None), Element("transform"))
    scale = float(_numbers(transform, "scale", np.ones(())))
    if scale <= 0:
        raise InputError(f"the scale of the chunk must be above 0, not {scale:g}.")
    return scale, _numbers(transform, "rotation", np.eye(3)), _numbers(transform, "translation", np.zeros(3))


def _calibration(sensor: Element | None) -> tuple[np.ndarray, tuple[float, float], Lens]:
    """K, the size and the lens, by the formulas in the manual's appendix on camera models."""
    found = [] if sensor is None else sensor.findall("calibration")
    if sensor is not None:
        kind = (sensor.get("type") or "frame").strip().lower()
        if kind not in ("frame", *_FISHEYES):
            raise InputError(f"the sensor type {kind} is not supported; frame and equidistant fisheye are.")
    if sensor is None or not found:
        raise InputError("its sensor has no calibration. Align the photos, and export the cameras again.")
    calibration = next((each for each in found if each.get("class") == "adjusted"), found[0])
    sizes = [*calibration.iterfind("resolution"), *sensor.iterfind("resolution")]
    if not sizes:
        raise InputError("its sensor has no resolution.")
    with located("resolution"):
        width, height = (parse_number(sizes[0].get(side, "")) for side in ("width", "height"))

    def term(tag: str) -> float:
        return float(_numbers(calibration, tag, np.zeros(())))

    if calibration.find("f") is not None:  # the principal point counts from the middle, and P1 is OpenCV's p2
        K = intrinsics(term("f") + term("b1"), term("f"), width / 2 + term("cx"), height / 2 + term("cy"))
        skew, tangential = term("b2"), (term("p2"), term("p1"))
    else:  # PhotoScan's older model
        K = intrinsics(term("fx"), term("fy"), term("cx"), term("cy"))
        skew, tangential = term("skew"), (term("p1"), term("p2"))
    if min(K[0, 0], K[1, 1]) <= 0:
        raise InputError("its calibration has no focal length above 0.")
    radial, growth = tuple(map(term, ("k1", "k2", "k3", "k4"))), (term("p3"), term("p4"))
    lens = Lens(radial, (), tangential, kind in _FISHEYES, growth, float(skew / K[0, 0]))
    return K, (width, height), lens
