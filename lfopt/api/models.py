"""A run's mesh as a file for other programs."""

import logging
import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path

from lfopt.api.assets import export_asset
from lfopt.api.model_options import PAGE, ModelOptions
from lfopt.api.model_shape import ModelShape, model_shape
from lfopt.api.result import Result, report_html
from lfopt.api.saved_run import SavedRun, open_run
from lfopt.api.staging import texture_views
from lfopt.errors import InputError
from lfopt.export.texturing.baking import bake_texture, vertex_colours
from lfopt.export.texturing.options import TextureOptions
from lfopt.formats.mesh_encoding import Texture, glb_bytes, mtl_bytes, ply_bytes, textured_obj_bytes
from lfopt.formats.output import check_writable, write_files
from lfopt.formats.print_files import stl_bytes, three_mf_bytes
from lfopt.formats.text import read_text
from lfopt.lumigraph import Backend, open_backend
from lfopt.runs.files import REPORT
from lfopt.scalars import plain_arguments

log = logging.getLogger(__name__)

SIDE_FOR_VERTEX_COLOURS = 2048


@plain_arguments
def write_model(
    run: Result | SavedRun | str | PathLike[str],
    path: str | PathLike[str],
    *,
    coordinates: str = "upright",
    texture_size: int | None = None,
    view: str | None = None,
    before: bool = False,
    closed: bool = False,
    height: float | None = None,
    distance: tuple[str, float, float, float, float, float] | None = None,
    lumigraph: bool = False,
    max_size: int | str | None = None,
    web: bool = False,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    backend: str | Backend | None = None,
    device: str | None = None,
) -> list[Path]:
    """Writes a run's mesh, coloured from all its fitted photographs. Returns the files written, any at `path` first.

    Args:
        run: What `optimize` or `open_run` returned, or the folder of a finished run.
        path: A `.glb` holds its texture. A `.obj` gets `NAME.mtl` and `NAME_texture.jpg` beside it. A `.ply` has a
            colour at each vertex. A `.html` is the run's report with the GLB in it. A `.stl`, which has no colour,
            and a `.3mf` are for printing: always solids, in millimetres, with z up and the front towards -y.
            What hung on a wall is printed on its back.
        coordinates: `upright` has y up, the middle of the scene at the origin and the front towards +z; a solid
            stands on the origin. `dataset` is the frame of the data set's cameras, with its lengths.
        texture_size: The side of the square texture, from 64 to 16,384. Unless given, a power of two that keeps the
            photographs' detail, up to 4096.
        view: The view that sees an upright model's front; unless given, the reference view if it is not overhead.
        before: Whether to write the mesh that LM started from.
        closed: Whether to close the mesh to a watertight solid. The run must be of an object alone: isolated, cut
            out, or on black.
        height: The model's height in millimetres. With a size, files that are not for printing are in metres.
            Without one they keep the data set's lengths, and a print's longest side is 100 mm unless those are known.
        distance: Gives the size as `(view, x1, y1, x2, y2, millimetres)`: two pixels of a view's photograph, at the
            size of its file, and the true distance between the points that they show.
        lumigraph: Whether a `.glb` also holds the photographs and their cameras, from which lfopt's module for the web
            draws what `render` does. Its size and its score on any held-out views are logged.
        max_size: The most that a `.glb` or a site may take: a number of bytes, or a text such as `"5MB"`.
        web: Whether `path` is a folder for a web site, which gets a page, the module and a GLB with the light field.
        overwrite: Whether existing files may be replaced.
        progress: Called with how much is done, and out of how much.
        backend, device: What finds the faces that each photograph shows, as in `optimize`. Unless given, what
            rendered a `Result`, or `auto`.
    """
    if isinstance(run, str | PathLike):
        run = open_run(run)
    if not isinstance(run, Result | SavedRun):
        raise InputError(
            f"run must be a Result, a SavedRun or a run's folder, not {type(run).__name__}. "
            "lfopt.write_mesh writes a mesh without colour."
        )
    if backend is None and device is None and isinstance(run, Result):
        backend = run.backend
    if backend is None or isinstance(backend, str):
        backend = open_backend(backend or "auto", device)
    options = ModelOptions(coordinates, texture_size, view, before, closed, height, distance, lumigraph, max_size, web)
    files, phrase = export_model(run, Path(path), options, backend, overwrite, progress or (lambda done, total: None))
    if options.is_asset:
        log.info("Wrote %s (%s)", path, phrase)
    return files


def export_model(
    run: Result | SavedRun,
    path: Path,
    options: ModelOptions,
    backend: Backend,
    overwrite: bool,
    progress: Callable[[int, int], None],
) -> tuple[list[Path], str]:
    """As `write_model`, but also returns a phrase on what the model is, and how large."""
    if options.is_asset:
        return export_asset(run, path, options, backend, overwrite, progress)
    suffix, files = path.suffix.lower(), _files_of(path)
    options.check(suffix)
    check_writable(files, overwrite)
    shape = model_shape(run, suffix, options)
    if suffix == ".stl":
        contents = [stl_bytes(shape.mesh)]
    else:
        baking = TextureOptions(side=options.texture_size)
        if suffix == ".ply":
            baking = TextureOptions(largest_chosen_side=SIDE_FOR_VERTEX_COLOURS)
        texture = bake_texture(shape.in_world, texture_views(run), baking, progress, backend)
        contents = _in_colour(run, files, shape, texture)
    write_files(dict(zip(files, contents, strict=True)))
    return files, shape.description


def _in_colour(run: Result | SavedRun, files: list[Path], shape: ModelShape, texture: Texture) -> list[bytes]:
    suffix, mesh = files[0].suffix.lower(), shape.mesh
    if suffix == ".obj":
        return [textured_obj_bytes(mesh, texture, files[1].name), mtl_bytes(files[2].name), texture.jpeg()]
    if suffix == ".ply":
        return [ply_bytes(mesh, vertex_colours(mesh, texture))]
    if suffix == ".3mf":
        return [three_mf_bytes(mesh, texture)]
    glb = glb_bytes(mesh, texture, shape.viewpoint, shape.source(run))
    return [_page(run, glb, files[0].stem) if suffix == PAGE else glb]


def _page(run: Result | SavedRun, glb: bytes, title: str) -> bytes:
    from lfopt.report.model_page import model_page

    if isinstance(run, Result):
        report = report_html(run)
    else:
        report = read_text(run.folder / REPORT, strict=False) if (run.folder / REPORT).is_file() else ""
    return model_page(glb, title, report).encode(errors="replace")


def _files_of(path: Path) -> list[Path]:
    if path.suffix.lower() != ".obj":
        return [path]
    stem = re.sub(r"^-|[^\w.-]", "_", path.stem)  # OBJ and MTL cannot quote a name, and loaders take it for a URL
    return [path, path.with_name(f"{stem}.mtl"), path.with_name(f"{stem}_texture.jpg")]
