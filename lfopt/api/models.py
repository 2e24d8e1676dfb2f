"""A run's mesh in colour, for other programs."""

import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path

from lfopt.api.result import Result, report_html
from lfopt.api.saved_run import SavedRun, open_run
from lfopt.errors import InputError
from lfopt.export.arrangement import find_arrangement, front_view
from lfopt.export.camera_paths import stood_upright
from lfopt.export.texturing.baking import bake_texture, vertex_colours
from lfopt.export.texturing.options import LARGEST_SIDE, SMALLEST_SIDE, TextureOptions
from lfopt.formats.mesh_encoding import glb_bytes, mtl_bytes, ply_bytes, textured_obj_bytes
from lfopt.formats.meshes import MESH_SUFFIXES
from lfopt.formats.output import check_writable, write_files
from lfopt.formats.text import read_text
from lfopt.lumigraph import Backend, open_backend
from lfopt.runs.files import REPORT
from lfopt.scalars import plain_arguments

COORDINATES = ("upright", "dataset")
PAGE = ".html"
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
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    backend: str | Backend | None = None,
    device: str | None = None,
) -> list[Path]:
    """Writes a run's mesh, coloured from all its fitted photographs. Returns the files written, `path` first.

    Args:
        run: What `optimize` or `open_run` returned, or the folder of a finished run.
        path: A `.glb` holds its texture. A `.obj` gets `NAME.mtl` and `NAME_texture.jpg` beside it. A `.ply` has a
            colour at each vertex. A `.html` is the run's report with the GLB in it.
        coordinates: `upright` has y up, the middle of the scene at the origin and the front towards +z. `dataset` is
            the frame of the data set's cameras. Lengths are the data set's in both.
        texture_size: The side of the square texture, from 64 to 16,384. Unless given, a power of two that keeps the
            photographs' detail, up to 4096.
        view: The view that sees an upright model's front; unless given, the reference view if it is not overhead.
        before: Whether to write the mesh that LM started from.
        overwrite: Whether existing files may be replaced.
        progress: Called with how much is done, and out of how much.
        backend, device: What finds the faces that each photograph shows, as in `optimize`. Unless given, what
            rendered a `Result`, or `auto`.
    """
    path = Path(path)
    suffix, files = path.suffix.lower(), _files_of(path)
    _check(suffix, coordinates, texture_size)
    check_writable(files, overwrite)
    if isinstance(run, str | PathLike):
        run = open_run(run)
    if not isinstance(run, Result | SavedRun):
        raise InputError(
            f"run must be a Result, a SavedRun or a run's folder, not {type(run).__name__}. "
            "lfopt.write_mesh writes a mesh without colour."
        )
    reference = run.field.view(run.fit.reference if isinstance(run, Result) else run.reference)
    front = (front_view(run.field.views, reference.name) if view is None else run.field.view(view)).camera
    mesh = run.initial if before else run.mesh

    options = TextureOptions(side=texture_size)
    if suffix == ".ply":
        options = TextureOptions(largest_chosen_side=SIDE_FOR_VERTEX_COLOURS)
    if backend is None and device is None and isinstance(run, Result):
        backend = run.backend
    if backend is None or isinstance(backend, str):
        backend = open_backend(backend or "auto", device)
    texture = bake_texture(mesh, run.fitted_views, options, progress or (lambda done, total: None), backend)
    arrangement = find_arrangement([each.camera for each in run.field.views], reference.camera, run.mesh)
    front = stood_upright(front, arrangement.up)
    viewpoint = arrangement.viewpoint(front)
    if coordinates == "upright":
        mesh, viewpoint = arrangement.upright(mesh, front)

    if suffix == ".obj":
        contents = [textured_obj_bytes(mesh, texture, files[1].name), mtl_bytes(files[2].name), texture.jpeg()]
    elif suffix == ".ply":
        contents = [ply_bytes(mesh, vertex_colours(mesh, texture))]
    else:
        glb = glb_bytes(mesh, texture, viewpoint)
        contents = [_page(run, glb, path.stem) if suffix == PAGE else glb]
    write_files(dict(zip(files, contents, strict=True)))
    return files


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


def _check(suffix: str, coordinates: str, texture_size: int | None) -> None:
    if suffix not in (*MESH_SUFFIXES, PAGE):
        raise InputError(f"A model's name must end in {', '.join(MESH_SUFFIXES)} or {PAGE}, not {suffix!r}.")
    if coordinates not in COORDINATES:
        raise InputError(f"`coordinates=...` must be {' or '.join(COORDINATES)}, not {coordinates!r}.")
    if texture_size is None:
        return
    if not isinstance(texture_size, int) or not SMALLEST_SIDE <= texture_size <= LARGEST_SIDE:
        raise InputError(
            f"`texture_size=...` must be a whole number from {SMALLEST_SIDE} to {LARGEST_SIDE:,}, not {texture_size!r}."
        )
    if suffix == ".ply":
        raise InputError("A PLY has colours at its vertices, not a texture. Leave out `texture_size=...`.")
