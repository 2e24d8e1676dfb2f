"""New pictures, movies, light fields and models from a finished run, as files."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from lfopt.api.export_options import ExportOptions
from lfopt.api.frames import FrameProgress, FrameRenderer
from lfopt.api.model_options import MODEL_SUFFIXES
from lfopt.api.models import export_model
from lfopt.api.saved_run import SavedRun
from lfopt.errors import InputError
from lfopt.export.grid_files import grid_file_names, grid_files
from lfopt.export.movies import check_video_extra, gif_bytes, mp4_bytes
from lfopt.export.multiview import Multiview, rig_cameras
from lfopt.formats import pfm_bytes, png_bytes
from lfopt.formats.images import jpeg_bytes
from lfopt.formats.output import check_writable, write_files
from lfopt.lumigraph import Backend
from lfopt.runs.folder import claim

STILLS = {".png": png_bytes, ".jpg": jpeg_bytes, ".jpeg": jpeg_bytes}
MOVIES = {".gif": gif_bytes, ".mp4": mp4_bytes}
DEPTH_MAP = ".pfm"
FRAMES_IDENTITY = {"kind": "frames"}
MOST_GIF_PIXELS = 400_000_000  # all frames of a GIF are in memory at once


def export_run(
    run: SavedRun,
    options: ExportOptions,
    out: Path,
    backend: Backend,
    *,
    overwrite: bool = False,
    progress: FrameProgress = lambda done, total: None,
) -> str:
    """Writes what the suffix of `out` asks for, or PNG files if it names a folder. Returns a note on what it holds."""
    suffix = "" if out.is_dir() else out.suffix.lower()
    if options.web:
        _check_model(options, out)
        return export_model(run, out, options.model, backend, overwrite, progress)[1]
    grid = options.multiview if options.multiview and options.multiview.kind == "grid" else None
    _check_output(options, out, suffix, grid, overwrite)
    if suffix in MODEL_SUFFIXES:
        (_, *others), shape = export_model(run, out, options.model, backend, overwrite, progress)
        return f"{shape}; with {' and '.join(path.name for path in others)}" if others else shape

    moving = suffix in ("", *MOVIES) and not grid
    renderer = FrameRenderer(run, options, backend, moving, MOST_GIF_PIXELS if suffix == ".gif" else math.inf)
    count = len(renderer.cameras)
    if grid:
        _write_grid(renderer, grid, out, overwrite, progress)
        return f"{grid.columns} × {grid.rows} views with their depths"
    if not suffix:
        names = [f"{index:0{max(4, len(str(count - 1)))}}.png" for index in range(count)]
        _write_folder(out, names, map(png_bytes, renderer.frames(progress)), overwrite)
    elif suffix in MOVIES:
        _check_movie(renderer, out, suffix)
        write_files({out: MOVIES[suffix](renderer.frames(progress), options.fps)})
    elif count > 1:
        raise InputError(f"{out} holds one picture, not {count}. Give --out a .gif, an .mp4 or a folder.")
    elif suffix == DEPTH_MAP:
        write_files({out: pfm_bytes(renderer.renderer.depth(renderer.cameras[0]))})
    else:
        write_files({out: STILLS[suffix](next(renderer.frames(progress)))})
    if suffix in MOVIES and count > 1:
        return f"{count} frames, {count / options.fps:.3g} s"
    return f"{count} frames" if count > 1 else ""


def _check_output(options: ExportOptions, out: Path, suffix: str, grid: Multiview | None, overwrite: bool) -> None:
    known = (*STILLS, *MOVIES, DEPTH_MAP, *MODEL_SUFFIXES)
    if grid and suffix:
        raise InputError(f"{out}: a grid is many files. Give --out a folder, without a dot in its name.")
    if suffix and suffix not in known:
        raise InputError(f"{out}: end the name in {', '.join(known)}, or give a folder without a dot for PNG frames.")
    if suffix in MODEL_SUFFIXES:
        _check_model(options, out)
    elif options.model.is_asset:
        options.model.check_asset(suffix)
    elif flags := options.flags_for_a_model:
        way_out = "; a picture's size is set by --width" if flags[0] == "--height" else ""
        raise InputError(f"{flags[0]} is for a model. End the name in {', '.join(MODEL_SUFFIXES)}{way_out}.")
    if suffix == DEPTH_MAP and (options.refocuses or options.multiview or options.show not in ("colour", "depth")):
        raise InputError(f"{out} holds one view's depths only. For a picture, end the name in .png.")
    if options.mattes and suffix == DEPTH_MAP:
        raise InputError(f"{out} holds depths, which have no background. For a picture, end the name in .png.")
    if options.alpha and suffix not in ("", ".png"):
        raise InputError(f"{out} cannot hold --alpha. End the name in .png, give a folder, or choose a --background.")
    if suffix == ".mp4":
        check_video_extra()
    if suffix:
        check_writable([out], overwrite)


def _check_model(options: ExportOptions, out: Path) -> None:
    if not options.describes_only_a_model:
        raise InputError(
            f"{out} is a model, not a picture. Of the flags that choose a picture it takes --view and --before."
            + (" Give its size with --height or --distance." if options.width else "")
        )


def _check_movie(renderer: FrameRenderer, out: Path, suffix: str) -> None:
    cameras, multiview = renderer.cameras, renderer.options.multiview
    if len({(camera.width, camera.height) for camera in cameras}) > 1:
        raise InputError(f"{out}: the cameras differ in size. Add --path views, or give --out a folder for PNG frames.")
    pictures = len(cameras) * (multiview.count if multiview else 1)
    if suffix == ".gif" and pictures * cameras[0].width * cameras[0].height > MOST_GIF_PIXELS:
        raise InputError(f"{out} would be too large for a GIF. Lower --frames or --width, or write an .mp4.")


def _write_grid(renderer: FrameRenderer, grid: Multiview, out: Path, overwrite: bool, progress: FrameProgress) -> None:
    if len(renderer.cameras) > 1:
        raise InputError(f"A grid stands about one camera, not {len(renderer.cameras)}. Leave out --path, or keep one.")
    (middle,), (rig,) = renderer.cameras, renderer.rigs(grid)
    cameras = rig_cameras(middle, rig)
    views = zip(renderer.pictures(cameras, progress), renderer.renderer.depths(cameras), strict=True)
    _write_folder(out, grid_file_names(rig), grid_files(middle, rig, views), overwrite)


def _write_folder(out: Path, names: Sequence[str], contents: Iterable[bytes], overwrite: bool) -> None:
    with claim(out) as folder:
        if folder.identity not in (None, FRAMES_IDENTITY):
            raise InputError(
                f"{out} holds a run or a batch. Give the frames their own folder, such as {out / 'frames'}."
            )
        if folder.identity is not None and not overwrite:
            raise InputError(f"{out} already holds frames. Replace them with --overwrite, or choose another folder.")
        folder.refuse_foreign(names)
        for name, content in zip(names, contents, strict=True):
            if name == names[0]:  # only now is it certain that the frames can be made
                folder.restart(FRAMES_IDENTITY)
                folder.announce(names)
            folder.write(name, content)
