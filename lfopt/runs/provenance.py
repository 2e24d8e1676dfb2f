"""What a run remembers of its data set, so that it finds it after a move and can say what has changed in it."""

import base64
import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from lfopt.errors import InputError
from lfopt.formats.json_files import read_json
from lfopt.formats.photo import PhotoReader
from lfopt.lumigraph.resizing import plain_picture
from lfopt.runs import files
from lfopt.scene import Camera, LightField, View
from lfopt.threads import thread_map

SIDE = 16  # pixels of the miniature by which a photograph is known
SAME_PICTURE = 3  # levels of 255 by which saving a photograph again may change its miniature
SAME_SUBJECT = 24  # the same, by which another release's reading of its colours may
SAME_CAMERA = 1e-5  # radians, or a share of the cameras' extent or of the picture's size


def way_to_data(folder: Path, data: str) -> bytes:
    """The data set's path from the run folder, or whole if it lies on another drive."""
    with suppress(ValueError):
        data = os.path.relpath(data, folder.resolve())
    return os.fsencode(data)


def found_again(data: Path, folder: Path) -> Path:
    """`data`, or if that is gone, its place after a move together with the run in `folder`."""
    with suppress(OSError, ValueError):
        moved = folder / os.fsdecode((folder / files.WAY_TO_DATA).read_bytes())
        if not data.exists() and moved.exists():
            return moved.resolve()
    return data


@dataclass(frozen=True)
class KnownView:
    """A view as a run had it. Of runs that kept no record, only the miniatures of the scored views are known."""

    miniature: np.ndarray
    tolerance: int = SAME_PICTURE
    camera: Camera | None = None
    file_digest: str | None = None

    def has_picture_of(self, view: View) -> bool:
        if self.file_digest is not None and self.file_digest == _file_digest(view):
            return True
        return bool(np.abs(_miniature(view.rgba()).astype(int) - self.miniature).max() <= self.tolerance)


def known_views_bytes(field: LightField) -> bytes:
    def record(view: View) -> dict[str, object]:
        camera, miniature = view.camera, base64.b64encode(_miniature(view.rgba()).tobytes()).decode()
        numbers = [camera.K.tolist(), camera.R.tolist(), camera.t.tolist(), camera.width, camera.height]
        return {"name": view.name, "camera": numbers, "file": _file_digest(view), "miniature": miniature}

    return json.dumps(thread_map(record, field.views)).encode()


def read_known_views(folder: Path) -> dict[str, KnownView] | None:
    """By name; `None` if the run kept no record."""
    path = folder / files.KNOWN_VIEWS
    if not path.is_file():
        return None
    advice = "Delete it, and the run opens without its checks."
    records = read_json(path, advice)
    try:
        return {
            str(each["name"]): KnownView(
                np.frombuffer(base64.b64decode(each["miniature"]), np.uint8).reshape(SIDE, SIDE, 3),
                camera=Camera(*each["camera"]),
                file_digest=each["file"],
            )
            for each in records
        }
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        raise InputError(f"{path} is damaged ({error}). {advice}") from None


def scored_views_as_known(folder: Path, names: Iterable[str]) -> dict[str, KnownView]:
    """From the copies of their photographs, where those are still there."""
    known = {}
    for name in names:
        with suppress(OSError, ValueError), Image.open(folder / files.picture_file(name, "original")) as picture:
            known[name] = KnownView(_miniature(np.asarray(picture.convert("RGBA"))), SAME_SUBJECT)
    return known


def changed_pictures(known: Mapping[str, KnownView], field: LightField) -> list[str]:
    views = [view for view in field.views if view.name in known]
    same = thread_map(lambda view: known[view.name].has_picture_of(view), views)
    return [view.name for view, is_same in zip(views, same, strict=True) if not is_same]


def changed_cameras(known: Mapping[str, KnownView], field: LightField) -> dict[str, Camera]:
    """The run's own cameras, at the size of the field's pictures, for the views that now have others."""
    cameras = {name: each.camera for name, each in known.items() if each.camera}
    extent = np.ptp([camera.centre for camera in cameras.values()], axis=0).max() if cameras else 0
    changed = {}
    for view in (view for view in field.views if view.name in cameras):
        now, then = view.camera, cameras[view.name].resized(view.camera.width, view.camera.height)
        gaps = now.R - then.R, (now.K - then.K) / now.width, (now.centre - then.centre) / (extent or 1)
        if max(np.abs(gap).max() for gap in gaps) > SAME_CAMERA:
            changed[view.name] = then
    return changed


def _miniature(rgba: np.ndarray) -> np.ndarray:
    """On black, so that a changed mask shows too."""
    on_black = plain_picture(rgba) if rgba[..., 3].min() == 255 else Image.fromarray(rgba).convert("RGBa")
    return np.ascontiguousarray(np.asarray(on_black.resize((SIDE, SIDE), Image.Resampling.BOX))[..., :3])


def _file_digest(view: View) -> str | None:
    return hashlib.sha256(view.read.photo.stored_bytes()).hexdigest() if isinstance(view.read, PhotoReader) else None
