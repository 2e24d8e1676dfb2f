"""New pictures, movies and models from a finished run."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lfopt.api.export_options import ExportOptions, frame_cameras
from lfopt.api.saved_run import SavedRun
from lfopt.errors import InputError
from lfopt.export.arrangement import find_arrangement
from lfopt.export.camera_paths import cycle
from lfopt.export.gltf import glb_bytes
from lfopt.export.movies import gif_bytes, mp4_bytes
from lfopt.export.refocus import SyntheticAperture
from lfopt.export.stills import jpeg_bytes
from lfopt.formats import pfm_bytes, png_bytes
from lfopt.formats.output import check_writable, write_files
from lfopt.lumigraph import Backend, Renderer
from lfopt.metrics.views import as_bytes
from lfopt.report import pictures
from lfopt.report.colours import Scale, depth_scale
from lfopt.runs.folder import claim
from lfopt.scene import Camera

log = logging.getLogger(__name__)

STILLS = {".png": png_bytes, ".jpg": jpeg_bytes, ".jpeg": jpeg_bytes}
MOVIES = {".gif": gif_bytes, ".mp4": mp4_bytes}
DEPTH_MAP, MODEL = ".pfm", ".glb"
FRAMES_IDENTITY = {"kind": "frames"}
MOST_GIF_PIXELS = 400_000_000  # all frames of a GIF are in memory at once
DEPTH_PROBES = 8  # frames of a path that set its scale of depth

FrameProgress = Callable[[int, int], None]


class FrameRenderer:
    """The cameras of one export of a run, and their pictures. Held-out photographs are never blended."""

    def __init__(self, run: SavedRun, options: ExportOptions, backend: Backend, moving: bool) -> None:
        self.views = run.fitted_views
        self.view = run.field.view(run.reference if options.view is None else options.view)
        self.mesh = run.initial if options.before else run.mesh
        captured = [view.camera for view in run.field.views]
        self.arrangement = find_arrangement(captured, run.field.view(run.reference).camera, run.mesh)
        if moving and options.path is None and options.camera is None:
            options = replace(options, path="spiral" if self.arrangement.hub is None else "orbit")
        self.options = options
        self.cameras = frame_cameras(options, self.view.camera, captured, self.arrangement)
        self.renderer = Renderer(self.views, self.mesh, run.blend, backend, run.settings.background_level(run.field))

    def frames(self, progress: FrameProgress) -> Iterator[np.ndarray]:
        """Each camera's picture, uint8 [height, width, 3]."""
        lens = SyntheticAperture(self.views, self.options.aperture)
        depths = self._depths_in_focus() if self.options.refocuses else None
        for index, camera in enumerate(self.cameras):
            progress(index, len(self.cameras))
            yield self._picture(camera) if depths is None else as_bytes(lens.picture(camera, depths[index]))

    def _picture(self, camera: Camera) -> np.ndarray:
        options = self.options
        if options.show == "depth":
            return pictures.depth_picture(self.renderer.depth(camera), self._depth_scale)
        if options.show == "shaded":
            return pictures.shaded_picture(self.mesh, camera)
        if options.show == "wireframe":
            return pictures.wireframe_picture(self.mesh, camera)
        captured = options.camera is None and options.path is None
        return as_bytes(self.renderer.render(camera, self.view.name if captured and not options.own_photo else None))

    @cached_property
    def _depth_scale(self) -> Scale:
        probes = self.cameras[:: 1 + len(self.cameras) // DEPTH_PROBES]
        scale = depth_scale(*map(self.renderer.depth, probes))
        log.info("The depths run from %.4g (near) to %.4g (far).", scale.last, scale.first)
        return scale

    def _depths_in_focus(self) -> Sequence[float]:
        count, first = len(self.cameras), self.cameras[0]
        if self.options.focus is not None:
            return [self.options.focus] * count
        if self.options.focus_at is None:
            near, far = self._depth_scale.last, self._depth_scale.first
            return (1 / np.interp(np.cos(cycle(count)), [-1, 1], [1 / far, 1 / near])).tolist()
        x, y = self.options.focus_at
        if not (0 <= x < first.width and 0 <= y < first.height):
            raise InputError(f"--focus-at {x} {y} lies outside the picture of {first.width} × {first.height} pixels.")
        depth = float(self.renderer.depth(first)[y, x])
        if not depth:
            raise InputError(f"The mesh does not cover the pixel {x} {y}. Choose another, or give --focus DEPTH.")
        log.info("Focusing at the depth %.4g.", depth)
        # A moving camera keeps the same point sharp.
        point = first.unproject(np.array([x, y]) + 0.5, depth)
        return [abs(float(camera.project(point)[1])) for camera in self.cameras]


def export_run(
    run: SavedRun,
    options: ExportOptions,
    out: Path,
    backend: Backend,
    *,
    overwrite: bool = False,
    progress: FrameProgress = lambda done, total: None,
) -> int:
    """Writes what the suffix of `out` asks for, or PNG frames if it names a folder. Returns the number of frames."""
    suffix = "" if out.is_dir() else out.suffix.lower()
    _check_output(options, out, suffix, overwrite)
    renderer = FrameRenderer(run, options, backend, moving=suffix in ("", *MOVIES))
    cameras = renderer.cameras
    if not suffix:
        _write_frames(renderer, out, overwrite, progress)
    elif suffix in MOVIES:
        _check_movie(cameras, out, suffix)
        write_files({out: MOVIES[suffix](renderer.frames(progress), options.fps)})
    elif suffix == MODEL:
        write_files({out: glb_bytes(renderer.mesh, renderer.views, renderer.view.camera, renderer.arrangement)})
    elif len(cameras) > 1:
        raise InputError(f"{out} holds one picture, not {len(cameras)}. Give --out a .gif, an .mp4 or a folder.")
    elif suffix == DEPTH_MAP:
        write_files({out: pfm_bytes(renderer.renderer.depth(cameras[0]))})
    else:
        write_files({out: STILLS[suffix](next(renderer.frames(progress)))})
    return len(cameras)


def _check_output(options: ExportOptions, out: Path, suffix: str, overwrite: bool) -> None:
    known = (*STILLS, *MOVIES, DEPTH_MAP, MODEL)
    if suffix and suffix not in known:
        raise InputError(f"{out}: end the name in {', '.join(known)}, or give a folder without a dot for PNG frames.")
    if suffix == MODEL and options != ExportOptions(view=options.view, before=options.before):
        raise InputError(
            f"{out} is a model, not a picture. Of the flags that choose a picture it takes --view and --before."
        )
    if suffix == DEPTH_MAP and (options.refocuses or options.show not in ("colour", "depth")):
        raise InputError(f"{out} holds depths only. For a picture, end the name in .png.")
    if suffix:
        check_writable([out], overwrite)


def _check_movie(cameras: Sequence[Camera], out: Path, suffix: str) -> None:
    if len({(camera.width, camera.height) for camera in cameras}) > 1:
        raise InputError(f"{out}: the cameras differ in size. Add --path views, or give --out a folder for PNG frames.")
    if suffix == ".gif" and len(cameras) * cameras[0].width * cameras[0].height > MOST_GIF_PIXELS:
        raise InputError(f"{out} would be too large for a GIF. Lower --frames or --width, or write an .mp4.")


def _write_frames(renderer: FrameRenderer, out: Path, overwrite: bool, progress: FrameProgress) -> None:
    digits = max(4, len(str(len(renderer.cameras) - 1)))
    names = [f"{index:0{digits}}.png" for index in range(len(renderer.cameras))]
    with claim(out) as folder:
        if folder.identity not in (None, FRAMES_IDENTITY):
            raise InputError(
                f"{out} holds a run or a batch. Give the frames their own folder, such as {out / 'frames'}."
            )
        if folder.identity is not None and not overwrite:
            raise InputError(f"{out} already holds frames. Replace them with --overwrite, or choose another folder.")
        folder.refuse_foreign(names)
        for name, frame in zip(names, renderer.frames(progress), strict=True):
            if name == names[0]:  # only now is it certain that the frames can be made
                folder.restart(FRAMES_IDENTITY)
                folder.announce(names)
            folder.write(name, png_bytes(frame))
