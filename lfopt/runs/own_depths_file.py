"""The sources' own depths as one compressed archive of arrays."""

import io
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.archives import check_expansion, opened_zip
from lfopt.lumigraph.own_depths import OwnDepth, OwnDepths
from lfopt.runs.checkpoint_arrays import OWN_DEPTH_RULES, checked_array


def own_depths_bytes(own: OwnDepths) -> bytes:
    buffer, maps = io.BytesIO(), own.values()
    np.savez_compressed(
        buffer,
        names=list(own),
        steps=[each.step for each in maps],
        shapes=[each.levels.shape for each in maps],
        levels=np.concatenate([each.levels.ravel() for each in maps]),
    )
    return buffer.getvalue()


def read_own_depths(path: Path) -> OwnDepths:
    """None at all if there is no such file, as in the runs of earlier releases."""
    if not path.exists():
        return {}
    try:
        with opened_zip(path, "an archive of arrays") as archive:
            check_expansion(path, archive.infolist())
            names, steps, shapes, levels = (checked_array(archive, name, OWN_DEPTH_RULES) for name in OWN_DEPTH_RULES)
        sizes = shapes.astype(np.int64).prod(1)
        if not len(names) == len(steps) == len(shapes) > 0 or sizes.sum() != len(levels):
            raise InputError("its arrays do not belong together")
    except (InputError, KeyError) as error:
        cause = "it lacks an array" if isinstance(error, KeyError) else str(error).removeprefix(f"{path}: ")
        raise InputError(
            f"{path} is damaged ({cause.partition('. ')[0]}). Copy it again, or delete it to render by the mesh alone."
        ) from None
    rows = zip(names.tolist(), np.split(levels.astype(np.int8), sizes.cumsum()[:-1]), shapes, steps, strict=True)
    return {name: OwnDepth(flat.reshape(shape), float(step)) for name, flat, shape, step in rows}
