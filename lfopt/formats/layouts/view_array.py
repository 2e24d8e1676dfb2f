"""A grid of views as one array, in a NumPy, MATLAB or HDF5 file or in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lfopt.errors import InputError
from lfopt.formats.axes import USUAL, axes_of, possible_axes
from lfopt.formats.finishing import as_told
from lfopt.formats.images import reduce_image
from lfopt.formats.layouts.dark_views import brightness, without_dark_views
from lfopt.formats.layouts.grid_order import Cell, order_by_parallax
from lfopt.formats.layouts.packed_grid import cell_name, packed_grid, with_alpha_judged
from lfopt.formats.limits import ALWAYS_UNPACKED, LARGEST_NUMBER, MAX_PIXELS, MAX_VIEWS, check_limit, most_bytes_held
from lfopt.formats.options import ReadOptions
from lfopt.formats.picture_cache import PictureCache
from lfopt.formats.stored_arrays import ARRAY_SUFFIXES, StoredArray, stored_arrays
from lfopt.formats.text import located, some_of
from lfopt.formats.tone import FULL_SCALE, Tone, common_tone
from lfopt.scene import LightField, View
from lfopt.scene.arrays import frozen

USUAL_NAMES = ("lf", "lightfield", "light_field", "im_data")  # of the array, where a file has several
MOST_WASTE = 8  # times a view's own bytes may be read to get it; otherwise the whole array is read once
SAMPLED_VIEWS, SAMPLED_SIDE = 5, 512  # views, and pixels along each, that decide the range of levels
WORKING_BYTES = 64  # that each pixel of a view may take while it is converted
MOST_COMPRESSION = 2000  # twice what Deflate reaches on blank views; beyond it, a header claims what was never written
LEAST_BINARY = 0.8  # of a last channel's values are 0 or full if it is alpha; a decoder's weights lie between
CLEARLY_NEGATIVE = -0.25  # resampling undershoots black by less; floats below it run from −1 to 1


def holds_views(path: Path) -> bool:
    """Whether a file has an array that is shaped like a light field. One that cannot be read may have."""
    if path.suffix.lower() not in ARRAY_SUFFIXES or not path.is_file():
        return False
    try:
        return any(possible_axes(array.shape) for array in stored_arrays(path))
    except InputError:
        return True


def read_array_file(path: Path, options: ReadOptions) -> LightField:
    """The light field in a file. `options.images` names its array, if there are several."""
    arrays = stored_arrays(path)
    listed = some_of([f"{array.name} {array.shape}".strip() for array in arrays]) or "no numbers"
    if options.images:
        fitting = [array for array in arrays if array.name == options.images.strip("/")]
    else:
        fitting = [array for array in arrays if len(array.shape) in (4, 5) or (options.axes and len(array.shape) == 3)]
    if not fitting:
        wanted = f"array named {options.images}" if options.images else "array of views, such as [u, v, y, x, colour]"
        raise InputError(f"{path}: there is no {wanted} here. It holds {listed}. Choose another file or `images=...`.")

    def rank(array: StoredArray) -> tuple[object, ...]:
        is_usual = array.name.rpartition("/")[2].lower() in USUAL_NAMES
        return is_usual, bool(possible_axes(array.shape)), len(array.shape), math.prod(array.shape)

    array = max(fitting, key=rank)
    if array.bytes > max(MOST_COMPRESSION * path.stat().st_size, ALWAYS_UNPACKED):
        raise InputError(f"{path}: it is too small to hold its array shaped {array.shape}. Save all the views in it.")
    field = _read_array(array, path, options)
    if others := [each.name for each in fitting if each is not array and len(each.shape) == len(array.shape)]:
        note = f"Used the array {array.name}, and not {some_of(others)}. Choose with `images=...`."
        field = replace(field, warnings=(note, *field.warnings))
    return field


def field_from_grid(views: ArrayLike, options: ReadOptions) -> LightField:
    """The light field of an array in memory."""
    try:
        array = np.asarray(views)
    except (TypeError, ValueError) as error:
        raise InputError(f"The views must form one array, and so have one size: {error}") from error
    if array.ndim < 3:
        raise InputError(f"Give a path or an array of views, not {type(views).__name__} shaped {array.shape}.")
    return as_told(_read_array(StoredArray.of(array), None, options), options)


def _read_array(array: StoredArray, path: Path | None, options: ReadOptions) -> LightField:
    """Views are read when needed if each lies together in a file, and otherwise all at once."""
    source = path or "The array"
    with located(source):
        axes = axes_of(array.shape, options.axes)
    sizes = dict(zip(axes, array.shape, strict=True))
    counts = sizes.get("u", 1), sizes.get("v", sizes.get("n", 1))
    check_limit(source, math.prod(counts), MAX_VIEWS, "views")
    check_limit(source, sizes["y"] * sizes["x"], MAX_PIXELS, "pixels in a view")
    if array.dtype.kind not in "fiu" or math.prod(counts) < 2 or min(sizes["y"], sizes["x"]) < 2:
        raise InputError(f"{source}: an array of {array.dtype} shaped {array.shape} is not two or more pictures.")
    waste = math.prod(length for letter, length in zip(axes, array.block, strict=True) if letter in "uvn")
    is_scattered = waste > MOST_WASTE or array.block == array.shape
    if is_scattered and array.bytes > most_bytes_held():
        raise InputError(
            f"{source}: its array of {array.bytes / 2**30:,.1f} GiB is too large for memory, and is not stored a view "
            f"at a time. Save it as .npy or .h5 with the axes in the order {USUAL}, or save fewer views."
        )
    if sizes["y"] * sizes["x"] * WORKING_BYTES > most_bytes_held():
        raise InputError(f"{source}: a view of {sizes['x']} × {sizes['y']} is too large for memory. Save smaller ones.")
    places: list[Cell] = list(np.ndindex(counts))
    views = _Views.of(StoredArray.of(array.read(())) if is_scattered else array, axes, places, source)

    cells = _sequence(views, places, source) if "n" in axes else {place: place for place in places}
    is_line = any(len(set(axis)) == 1 for axis in zip(*cells.values(), strict=True))
    named, cache = {cell_name(cells[place], is_line): place for place in places}, PictureCache()

    def reader(name: str, factor: int) -> Callable[[], np.ndarray]:
        read = partial(views.picture, named[name], factor)
        # A caller's array may change, and a scattered one is larger than its views at the working size.
        return partial(np.asarray, frozen(read())) if is_scattered or not path else partial(cache.get, name, read)

    def light(view: View) -> float:
        return brightness(view.read()) * views.weight(named[view.name])

    size = sizes["x"], sizes["y"]
    field = packed_grid("array", path, {name: cells[place] for name, place in named.items()}, size, reader, options)
    notes: list[str] = [views.tone.describe()] if views.tone else []
    if options.axes is None and axes != USUAL:
        notes.append(f"Took the axes of the array, shaped {array.shape}, as {axes}. Give others with `axes=...`.")
    field = replace(field, warnings=(*notes, *field.warnings))
    return without_dark_views(with_alpha_judged(field, options), light)


def _sequence(views: "_Views", places: list[Cell], source: Path | str) -> dict[Cell, Cell]:
    cells = order_by_parallax({place: place[1] for place in places}, lambda at, _: views.picture(at, 1), is_told=True)
    if cells is None:
        raise InputError(
            f"{source}: its {len(places)} views do not move like a grid or a row. Reshape it to [u, v, y, x, colour], "
            f"or for one row pass `axes={views.axes.replace('n', 'v')!r}`."
        )
    return cells


@dataclass(frozen=True)
class _Views:
    """Turns the values at a place in the array into a picture.

    Attributes:
        opaque: The value of a last channel that is alpha, where it hides nothing.
        has_weights: Whether that channel is instead a decoder's confidence, which tells only which views are dark.
    """

    array: StoredArray
    axes: str
    tone: Tone | None = None
    opaque: float | None = None
    has_weights: bool = False

    @classmethod
    def of(cls, array: StoredArray, axes: str, places: list[Cell], source: Path | str) -> "_Views":
        views, middle = cls(array, axes), np.mean(places, axis=0)
        central = sorted(places, key=lambda place: float(np.abs(place - middle).sum()))[:SAMPLED_VIEWS]
        step = max(array.shape[axes.index(letter)] for letter in "yx") // SAMPLED_SIDE + 1
        sample = [np.nan_to_num(views.values(place, step), posinf=0, neginf=0) for place in central]
        colours = [_colours(values) for values in sample]
        if not any(np.ptp(each) for each in colours):
            raise InputError(f"{source}: the views in the middle of its array are blank. Check how it was written.")
        if colours[0].dtype != np.uint8:
            is_signed = np.percentile(colours[0], 1) < CLEARLY_NEGATIVE and np.percentile(colours[0], 99) < 2
            views = replace(views, tone=Tone(-1, 1) if is_signed else common_tone(colours, linear=False))
        if sample[0].shape[2] % 2 or not (top := float(sample[0][..., -1].max())) > 0:
            return views
        is_alpha = np.isin(sample[0][..., -1], (0, top)).mean() > LEAST_BINARY
        return replace(views, opaque=top) if is_alpha else replace(views, has_weights=True)

    def values(self, place: Cell, step: int = 1) -> np.ndarray:
        """[y, x, channels], as stored, of every `step`th pixel."""
        at = {"u": place[0], "v": place[1], "n": place[1]}
        spans = {"y": slice(None, None, step), "x": slice(None, None, step), "c": slice(None)}
        values = self.array.read(tuple(at[letter] if letter in at else spans[letter] for letter in self.axes))
        if values.dtype.kind == "f" and values.itemsize > 2:  # what would overflow is masked, as NaN is
            with np.errstate(invalid="ignore"):
                values = np.where(np.abs(values) <= LARGEST_NUMBER, values, np.nan)
        kept = [letter for letter in self.axes if letter not in at]
        return np.atleast_3d(values.transpose([kept.index(letter) for letter in "yxc" if letter in kept]))

    def picture(self, place: Cell, factor: int) -> np.ndarray:
        values = self.values(place)
        image = _colours(values)
        alpha = np.isfinite(image).all(axis=2) if image.dtype.kind == "f" else np.ones((1, 1))
        if self.opaque:
            alpha = alpha * np.nan_to_num(values[..., -1] / self.opaque).clip(0, 1)
        if self.tone or image.dtype.kind == "f":
            image = (self.tone or Tone()).apply(np.nan_to_num(image))
        if alpha.min() < 1 and (self.opaque or alpha.any()):  # a view that is all NaN is black, and so left out
            white = 255 if image.dtype == np.uint8 else FULL_SCALE
            image = np.dstack([image, np.rint(alpha * white).astype(image.dtype)])
        return reduce_image(image, factor)

    def weight(self, place: Cell) -> float:
        """As a factor on brightness. A weight measures light, and a level is about the root of that."""
        return math.sqrt(np.nan_to_num(self.values(place)[..., -1]).clip(0).mean()) if self.has_weights else 1.0


def _colours(values: np.ndarray) -> np.ndarray:
    """A copy [y, x, 3] as uint8, uint16 or float32."""
    dtype = values.dtype.newbyteorder("=")
    chosen = values[..., :3] if values.shape[2] > 2 else values[..., [0, 0, 0]]
    return np.array(chosen, dtype if dtype in (np.uint8, np.uint16) else np.float32, order="C")
