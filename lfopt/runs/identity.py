"""What a run's result depends on, recorded so that a later command can tell whether it asks for the same run."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.formats.lens import Lens
from lfopt.formats.masks import images_below
from lfopt.formats.options import FIRST_READING, PRESENT_READING
from lfopt.formats.photo import PhotoReader
from lfopt.formats.text import read_bytes
from lfopt.isolation.hints import names_a_folder
from lfopt.scene import LightField, Mesh, View
from lfopt.threads import thread_map

Identity = dict[str, Any]
"""The settings by name, with digests of their contents in place of the paths `data`, `mesh` and `isolate`.

So a data set stays the same when it is moved or copied, or when files that no run reads are added to it.
"""

DECIMALS = 7  # two machines of a cluster may differ in a pose's last bits
_DIGESTS = {"data": "the data set's images or poses", "mesh": "the starting mesh", "split": "the list of test views"}
_DIGESTS["given_masks"] = "the object's masks"


def run_identity(settings: Mapping[str, Any], field: LightField, start: Mesh | None) -> Identity:
    """The identity of a run on `field`, as it was read."""
    identity = dict(settings)
    identity.pop("mesh", None)
    if (reading := identity.pop("reading", PRESENT_READING)) != FIRST_READING and "data" in settings:
        identity["reading"] = reading
    if "synthetic" not in settings:
        numbers = [_rounded(field.depth_range or ()), _rounded(() if field.points is None else field.points)]
        identity["data"] = _digest([*numbers, *map(str.encode, thread_map(_view_digest, field.views))])
    if settings.get("holdout") == "split":
        identity["split"] = _digest([ascii((field.test_views, field.spare_views)).encode()])
    if names_a_folder(settings.get("isolate")):
        folder = Path(settings["isolate"])
        masks = sorted(images_below(folder)) if folder.is_dir() else []
        parts = [part for path in masks for part in (ascii(path.name).encode(), read_bytes(path))]
        identity |= {"isolate": "a folder of masks", "given_masks": _digest(parts)}
    if start is not None:
        identity["mesh"] = _digest([start.vertices.tobytes(), start.faces.tobytes()])
    return identity


def reading_of(identity: Identity) -> int:
    """The version of the rules by which a run's data set was read."""
    return identity.get("reading", FIRST_READING)


def differences(before: Identity, now: Identity) -> list[str]:
    """One phrase for each thing that changed, such as `memory (was 4, now 8)`."""
    # Another reading matters only through what it reads.
    changed = [key for key in before | now if before.get(key) != now.get(key) and key != "reading"]
    if "data" in changed and {"downscale", "images", "layout", "lenslet", "masks", "mosaic", "axes"} & set(changed):
        changed.remove("data")  # follows from those
    if "split" in changed and "holdout" in changed:
        changed.remove("split")
    return [
        _DIGESTS.get(key) or f"{key} (was {before.get(key, 'unset')}, now {now.get(key, 'unset')})" for key in changed
    ]


def _view_digest(view: View) -> str:
    if isinstance(view.read, PhotoReader):
        pixels = [_spelled(view.read.photo.lens).encode(), view.read.photo.stored_bytes()]
    else:
        pixels = [view.read().tobytes()]
    if sensed := view.sensor_depth and view.sensor_depth():
        pixels += [sensed.depth.tobytes(), sensed.confidence.tobytes()]
    return _digest([ascii(view.name).encode(), _rounded(view.camera.matrix), *pixels])


def _spelled(lens: Lens) -> str:
    """As the first release spelled it, unless it has terms that are newer."""
    return repr(lens).replace(", tangential_growth=(), shear=0.0", "")


def _rounded(numbers: Any) -> bytes:
    return (np.round(np.asarray(numbers, float), DECIMALS).astype(np.float32) + 0).tobytes()  # -0 + 0 is 0


def _digest(parts: list[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()
