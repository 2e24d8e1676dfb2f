"""What a method made: a mesh, a disparity map, or pictures and depth maps of views. Each is checked before any work."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.api.evaluation.setups import Setup
from lfopt.errors import InputError
from lfopt.formats import read_pfm
from lfopt.formats.folders import as_text, entries, folded
from lfopt.formats.images import IMAGE_SUFFIXES, read_header, read_image
from lfopt.formats.limits import MAX_PIXELS
from lfopt.formats.npy import read_array
from lfopt.formats.photo import PhotoReader, same_shape
from lfopt.formats.text import in_natural_order, located, read_bytes, some_of
from lfopt.formats.true_depth import STEPS_PER_UNIT
from lfopt.lumigraph import Backend, Blend, rasterize
from lfopt.lumigraph.renderer import photograph
from lfopt.metrics.depth import Depths, depths_through
from lfopt.metrics.image import PEAK
from lfopt.metrics.views import ScoredView, as_bytes, picture_scores, score_views
from lfopt.scene import Camera, Mesh, View

MAP_SUFFIXES = (".pfm", ".npy")
FARTHEST = 1e6  # in distances of focus; a disparity in single precision cannot tell this from a hole at infinity
BRIGHTEST_UNIT_FLOAT = 2.0  # a float picture up to this is on 0..1, which networks overshoot; else on 0..255

Source = Path | np.ndarray
"""A picture or a map, in a file or in memory."""


@dataclass(frozen=True, eq=False)
class Method:
    """One row of the table, ready to be scored.

    Attributes:
        measure: Gives its scored views and its depths.
        facts: What else is known of it, under the keys of metrics.json.
    """

    setup: Setup
    measure: Callable[[Backend], tuple[Sequence[ScoredView], Depths]]
    facts: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def of_mesh(setup: Setup, mesh: Mesh, blend: Blend | None = None) -> Method:
    """A mesh in the data set's world frame, through which lfopt's renderer blends the fitted views."""
    is_seen = any(rasterize(mesh, view.camera).inverse_depth.any() for view in setup.field.views)

    def measure(backend: Backend) -> tuple[Sequence[ScoredView], Depths]:
        renderers = {"after": setup.renderer(mesh, backend, blend)}
        return score_views(
            setup.views(setup.held_out), setup.views(setup.sample), renderers, setup.field.cutouts
        ), depths_through(renderers)

    warnings = () if is_seen else ("No camera sees this mesh. It must be in the data set's own world frame and units.",)
    return Method(setup, measure, {"vertices": len(mesh.vertices), "faces": len(mesh.faces)}, warnings)


def of_disparity(setup: Setup, disparity: np.ndarray) -> Method:
    """The centre view's disparity between neighbouring views, in the map's own pixels."""
    grid, view = setup.field.grid, setup.field.central_view()
    if grid is None:
        raise InputError(
            "A single map is taken for the disparity of a camera grid, and these cameras form none. "
            "Put depth maps in a folder, each named after its view."
        )
    camera = _camera_of(view, disparity)
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = disparity / (camera.focal * grid.baseline) + 1 / grid.focus
        depth = np.where(np.abs(inverse) * FARTHEST * grid.focus < 1, np.inf, 1 / inverse)
    warnings = []
    if unknown := np.count_nonzero(~np.isfinite(disparity)):
        warnings.append(f"{unknown:,} pixels have no finite disparity. They count as lying at infinity.")
    if disparity.shape != ((full := full_camera(view)).height, full.width):
        warnings.append(
            f"The map is {camera.width} × {camera.height}, and the views are {full.width} × {full.height}. "
            "Its disparities are taken to be in its own pixels."
        )
    # The scores of depth are over all views that have a truth, which one map cannot answer.
    facts = {"true_depth": None} if setup.field.true_depth.keys() - {view.name} else {}
    depths = _depths_from({view.name: lambda: depth})
    return Method(setup, lambda backend: ((), depths), facts, tuple(warnings))


def of_folder(setup: Setup, folder: Path) -> Method:
    """Pictures and depth maps, each named after its view."""
    pictures: dict[str, Path] = {}
    maps: dict[str, Path] = {}
    for path in _files(folder, [view.name for view in setup.field.views]):
        is_map = path.suffix.lower() in MAP_SUFFIXES or read_header(path).sixteen_bit_grey
        (maps if is_map else pictures)[as_text(path.relative_to(folder).with_suffix("").as_posix())] = path
    if not pictures and not maps:
        raise InputError("This is not a run, and it holds no pictures or depth maps. Give the folder that has them.")
    return _of_views(setup, pictures, maps)


def of_arrays(setup: Setup, arrays: Mapping[Any, Any]) -> Method:
    """By view name, pictures [height, width, 3 or 4] or depth maps [height, width]."""
    given = {setup.field.view(str(name)).name: np.asarray(array) for name, array in arrays.items()}
    if not given:
        raise InputError("The dict is empty. Give a picture or a depth map for each view's name.")
    maps = {name: array for name, array in given.items() if array.ndim == 2}
    return _of_views(setup, {name: array for name, array in given.items() if name not in maps}, maps)


def _of_views(setup: Setup, pictures: Mapping[str, Source], maps: Mapping[str, Source]) -> Method:
    pictures, picture_warnings = _pictures_by_view(setup, pictures) if pictures else ({}, [])
    maps, map_warnings = _maps_by_view(setup, maps) if maps else ({}, [])
    views = setup.views(tuple(pictures))
    for view in views:
        with located(_place(view, pictures[view.name])):
            _check_picture(view, pictures[view.name])

    def scored(view: View) -> ScoredView:
        with located(_place(view, pictures[view.name])):
            pixels = _read_picture(pictures[view.name])
        drawn = replace(view, read=lambda: pixels)
        picture = {"after": photograph(drawn, setup.background)[..., :3]}
        original = photograph(view, setup.background)
        cutout = setup.field.cutouts and setup.background is None
        # A picture without alpha cannot be laid on white.
        on_white = {"after": photograph(drawn, PEAK)[..., :3]} if cutout and pixels.shape[2:] == (4,) else None
        scores = picture_scores(picture, original, setup.background, on_white)
        return ScoredView(view.name, True, original, picture, scores, cutout=cutout)

    depths = _depths_from({name: partial(read_map, source) for name, source in maps.items()})
    return Method(setup, lambda backend: (list(map(scored, views)), depths), {}, (*picture_warnings, *map_warnings))


def _files(folder: Path, names: Sequence[str]) -> list[Path]:
    """Those in `folder`, and in the subfolders that views' names have."""
    homes = dict.fromkeys([folder, *((folder / name).parent for name in names)])
    return [
        path
        for home in homes
        for path in entries(home)
        if path.suffix.lower() in (*IMAGE_SUFFIXES, *MAP_SUFFIXES) and path.is_file()
    ]


def _named(names: Sequence[str], sources: Mapping[str, Source]) -> dict[str, Source]:
    """The sources of those views that have one: by the view's name, or by its last part if no other shares that."""
    by_name = {folded(name): source for name, source in sources.items()}
    ends = [name.rpartition("/")[2] for name in names]
    found: dict[str, Source] = {}
    for name, end in zip(names, ends, strict=True):
        for key in map(folded, [name, end] if ends.count(end) == 1 else [name]):
            if key in by_name:
                found.setdefault(name, by_name[key])
    return found


def _pictures_by_view(setup: Setup, pictures: Mapping[str, Source]) -> tuple[dict[str, Source], list[str]]:
    """One for every held-out view, so that no method can leave out its worst."""
    names = setup.held_out
    if not names:
        raise InputError(
            "Pictures are scored on held-out views, and none is held out. Give a run that has some, or the "
            "method's own split with `holdout=...` or `inputs=...`."
        )
    found = _named(names, pictures)
    if len(found) == len(names):
        return found, []
    # NeRF's and 3DGS's scripts count their test views: 000.png, 001.png, ...
    counted = sorted((name for name in pictures if name.isdecimal()), key=int)
    if len(counted) == len(names) and int(counted[-1]) - int(counted[0]) == len(names) - 1:
        order = in_natural_order(names)
        note = (
            f"The pictures are numbered, not named after views, so they are paired in order: {counted[0]} with "
            f"{order[0]}, up to {counted[-1]} with {order[-1]}."
        )
        paired = dict(zip(order, counted, strict=True))
        return {name: pictures[paired[name]] for name in names}, [note]
    missing = [name for name in names if name not in found]
    raise InputError(
        f"There is no picture of {len(missing)} of the {len(names)} held-out views: {some_of(missing)}. "
        f"Give one for each, named as {missing[0]}.png is."
    )


def _maps_by_view(setup: Setup, maps: Mapping[str, Source]) -> tuple[dict[str, Source], list[str]]:
    names = [view.name for view in setup.field.views if view.name in setup.field.true_depth]
    found = _named(names, maps)
    if not names:
        return {}, ["The data set has no true depth, so the depth maps are not scored."]
    if not found:
        raise InputError(f"No depth map is named after a view that has a true depth, as {names[0]}.pfm would be.")
    for name, source in found.items():
        depth = read_map(source)
        with located(_place(setup.field.view(name), source)):
            _camera_of(setup.field.view(name), depth)
    if len(found) == len(names):
        return found, []
    return found, [
        f"There are depth maps of only {len(found)} of the {len(names)} views that have a true depth, so the scores "
        "of depth do not compare with a mesh's."
    ]


def _place(view: View, source: Source) -> str:
    return source.name if isinstance(source, Path) else view.name


def _check_picture(view: View, source: Source) -> None:
    if isinstance(source, Path):
        width, height = (header := read_header(source)).width, header.height
    elif source.ndim == 3 and source.shape[2] in (3, 4) and (source.dtype.kind == "f" or source.dtype in ("u1", "u2")):
        height, width = source.shape[:2]
    else:
        raise InputError(
            f"a picture must be uint8, uint16 or float [height, width, 3 or 4], not {source.dtype} {source.shape}."
        )
    if (width, height) != (view.camera.width, view.camera.height):
        raise InputError(
            f"the picture is {width} × {height}, and {view.name} is scored at {view.camera.width} × "
            f"{view.camera.height}. Render it at that size, or give a run of its size. Without a run, "
            "`downscale=...` and `images=...` choose the size."
        )


def _read_picture(source: Source) -> np.ndarray:
    if isinstance(source, Path):
        return read_image(source)
    if source.dtype.kind != "f":
        return source
    if not np.isfinite(source).all():
        raise InputError("the picture holds NaN or infinity. Give every pixel a colour.")
    return as_bytes(source * PEAK if source.max() <= BRIGHTEST_UNIT_FLOAT else source)


def read_map(source: Source) -> np.ndarray:
    """float64 [height, width]. A PNG is in thousandths, as true depth is."""
    wanted = "a map of numbers [height, width]"
    if isinstance(source, np.ndarray):
        plane = source
    elif source.suffix.lower() == ".pfm":
        plane = read_pfm(source)
    elif source.suffix.lower() == ".npy":
        with located(source):
            plane = read_array(io.BytesIO(read_bytes(source)), wanted, lambda shape: math.prod(shape) <= MAX_PIXELS)
    else:
        plane = read_image(source)[..., 0] / STEPS_PER_UNIT
    plane = plane.squeeze()  # networks leave axes for the batch and the channel
    if plane.ndim != 2 or not plane.size or plane.dtype.kind not in "fiu":
        place = f"{source} must hold" if isinstance(source, Path) else "An array must be"
        raise InputError(f"{place} {wanted}, not {plane.dtype} {plane.shape}.")
    return plane.astype(np.float64)


def full_camera(view: View) -> Camera:
    """A view's camera for the pixels of its file, before any reduction."""
    reader, camera = view.read, view.camera
    if not isinstance(reader, PhotoReader):
        return camera
    width, height = reader.size[::-1] if reader.turns % 2 else reader.size
    return replace(camera, K=np.diag([reader.factor, reader.factor, 1]) @ camera.K, width=width, height=height)


def _camera_of(view: View, plane: np.ndarray) -> Camera:
    """The camera of a map that covers the view, at whatever size."""
    height, width = plane.shape
    if (width, height) == (view.camera.width, view.camera.height):
        return view.camera
    full = full_camera(view)
    if not same_shape(full, width, height):
        raise InputError(
            f"at {width} × {height}, the map has not the shape of {view.name}, {full.width} × {full.height}. "
            "It must cover the whole view."
        )
    return full.resized(width, height)


def _depths_from(maps: Mapping[str, Callable[[], np.ndarray]]) -> Depths:
    """At another size, a pixel takes the nearest depth, since a mean across an edge would lie in mid-air."""

    def depths(view: View, camera: Camera) -> dict[str, np.ndarray]:
        if view.name not in maps:
            return {}
        depth = maps[view.name]()
        to_map = _camera_of(view, depth).K @ np.linalg.inv(camera.K)
        x, y = np.moveaxis(camera.pixel_centres() @ to_map[:2, :2].T + to_map[:2, 2], -1, 0).astype(int)
        return {"after": depth[y.clip(0, depth.shape[0] - 1), x.clip(0, depth.shape[1] - 1)]}

    return depths
