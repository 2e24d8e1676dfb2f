"""The sources' own depths as one compressed archive of arrays."""

import io
import zipfile
from pathlib import Path

import numpy as np

from lfopt.lumigraph.own_depths import OwnDepth, OwnDepths
from lfopt.runs.checkpoint_arrays import OWN_DEPTH_RULES, read_archive


def own_depths_bytes(own: OwnDepths) -> bytes:
    buffer, maps = io.BytesIO(), own.values()
    arrays = {
        "names": list(own),
        "steps": [each.step for each in maps],
        "shapes": [each.levels.shape for each in maps],
        "levels": np.concatenate([each.levels.ravel() for each in maps]),
    }
    # As `np.savez_compressed` writes it, but at the quickest level.
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w") as file:
                np.save(file, np.asarray(values))
    return buffer.getvalue()


def read_own_depths(path: Path) -> OwnDepths:
    """None at all if there is no such file, as in the runs of earlier releases."""
    if not path.exists():
        return {}
    names, steps, shapes, levels = read_archive(
        path, OWN_DEPTH_RULES, _is_whole, "delete it to render by the mesh alone"
    )
    sizes = shapes.astype(np.int64).prod(1)
    rows = zip(names.tolist(), np.split(levels.astype(np.int8), sizes.cumsum()[:-1]), shapes, steps, strict=True)
    return {name: OwnDepth(flat.reshape(shape), float(step)) for name, flat, shape, step in rows}


def _is_whole(names: np.ndarray, steps: np.ndarray, shapes: np.ndarray, levels: np.ndarray) -> bool:
    return len(names) == len(steps) == len(shapes) > 0 and shapes.astype(np.int64).prod(1).sum() == len(levels)
