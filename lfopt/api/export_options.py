"""What `lfopt render` is asked for, and the cameras that this comes to."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.api.model_options import ModelOptions
from lfopt.api.render import background_colour
from lfopt.api.settings import refuse_unknown
from lfopt.errors import InputError
from lfopt.export import camera_paths
from lfopt.export.arrangement import Arrangement
from lfopt.export.framing import Motif, framed, within_walls
from lfopt.export.multiview import PORTRAIT_QUILT, STEREO, Multiview, named_quilt, sized_grid
from lfopt.formats import read_field
from lfopt.formats.json_files import read_json
from lfopt.formats.text import located
from lfopt.scene import Camera

log = logging.getLogger(__name__)

MOVES = ("spiral", "orbit")
CHOICES = {"path": (*MOVES, "views", "focus"), "show": ("colour", "depth", "shaded", "wireframe")}
LONGEST_SIDE = 8192
RANGES = {"frames": (2, 100_000), "fps": (1, 120), "width": (1, LONGEST_SIDE), "aperture": (1, 100_000)}
CAMERA_KEYS = ("K", "R", "t", "width", "height")
ONLY_FOR_MODELS: dict[str, Any] = dict.fromkeys(["closed", "lumigraph", "web"], False) | dict.fromkeys(
    ["coordinates", "texture_size", "height", "distance", "max_size"]
)
PACE = math.radians(30)  # a second, of the camera about the scene; a whole turn takes 12 s, as on a turntable
SHORTEST_PATH = 5  # seconds, so that a small loop is calm too
HURRIED_FRAMES = 60  # the fewest to which a path is cut so that it fits into its file
MEASURED_FRAMES = 120  # on which a path's length is measured; a tour gets one more for each view


@dataclass(frozen=True)
class ExportOptions:
    """The flags of `lfopt render`.

    Attributes:
        view: The captured view to render, or to build a path on; the reference view unless given.
        camera: A file of cameras to use instead.
        focus: The depth to refocus at.
        focus_at: The pixel of the output whose depth to refocus at.
        aperture: How many of the nearest views make up the lens.
        before: Whether to use the mesh that LM started from.
        own_photo: Whether a captured view's own photograph may be blended.
        alpha, background: As for `lfopt.render`.
        multiview: The views to render about each camera. The depth in focus is then that of the screen.
        baseline: The step between those views.
        coordinates, texture_size, closed, height, distance, lumigraph, max_size, web: As for `write_model`.
    """

    view: str | None = None
    camera: Path | None = None
    path: str | None = None
    frames: int | None = None
    fps: float = 25
    width: int | None = None
    show: str = "colour"
    focus: float | None = None
    focus_at: tuple[int, int] | None = None
    aperture: int | None = None
    before: bool = False
    own_photo: bool = False
    alpha: bool = False
    background: str | None = None
    multiview: Multiview | None = None
    baseline: float | None = None
    coordinates: str | None = None
    texture_size: int | None = None
    closed: bool = False
    height: float | None = None
    distance: tuple[str, float, float, float, float, float] | None = None
    lumigraph: bool = False
    max_size: str | None = None
    web: bool = False

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"--{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}.")
        for name, (least, most) in RANGES.items():
            if getattr(self, name) is not None and not least <= getattr(self, name) <= most:
                raise InputError(f"--{name} must be from {least} to {most:,}, not {getattr(self, name)}.")
        for name, length in (("focus", self.focus), ("baseline", self.baseline)):
            if length is not None and not 0 < length < math.inf:
                raise InputError(f"--{name} must be a length above 0, in the data set's units, not {length}.")
        if self.baseline is not None and self.multiview is None:
            raise InputError("--baseline is the step between several views. Add --stereo, --quilt or --grid.")
        if self.multiview is not None and (self.path == "focus" or self.aperture is not None):
            raise InputError("--stereo, --quilt and --grid are sharp throughout. Leave out --path focus or --aperture.")
        if self.view is not None and self.camera is not None:
            raise InputError("--view and --camera both choose the camera. Keep one.")
        if (self.focus is not None) + (self.focus_at is not None) + (self.path == "focus") > 1:
            raise InputError("--focus, --focus-at and --path focus each choose the depth in focus. Keep one.")
        if self.refocuses and self.show != "colour":
            raise InputError(f"Only colours can be refocused. Leave out --show {self.show}, or the focus.")
        if self.alpha and self.background is not None:
            raise InputError("--alpha leaves the background transparent, and --background colours it. Keep one.")
        if self.background is not None:
            background_colour(self.background)
        if self.mattes and (self.refocuses or self.show != "colour"):
            raise InputError(
                "--alpha and --background are for sharp pictures in colour. Leave out --show or the focus."
            )
        if self.aperture is not None and not self.refocuses:
            raise InputError("--aperture needs a depth in focus. Add --focus, --focus-at or --path focus.")

    @property
    def refocuses(self) -> bool:
        return self.multiview is None and (self.focus is not None or self.focus_at is not None or self.path == "focus")

    @property
    def mattes(self) -> bool:
        return self.alpha or self.background is not None

    @property
    def describes_only_a_model(self) -> bool:
        return replace(self, view=None, before=False, **ONLY_FOR_MODELS) == ExportOptions()

    @property
    def flags_for_a_model(self) -> list[str]:
        """Those that were given, and that no picture takes."""
        given = [name for name, unset in ONLY_FOR_MODELS.items() if getattr(self, name) is not unset]
        return ["--" + name.replace("_", "-") for name in given]

    @property
    def model(self) -> ModelOptions:
        given = {name: getattr(self, name) for name in ("view", "before", *ONLY_FOR_MODELS)}
        given["coordinates"] = self.coordinates or "upright"
        return ModelOptions(**given)


def chosen_multiview(out: Path, stereo: bool, quilt: bool, grid: str | None) -> Multiview | None:
    """What the flags ask for. A name in Looking Glass's manner asks for a quilt by itself."""
    named = named_quilt(out.stem)
    if stereo + bool(quilt or named) + (grid is not None) > 1:
        raise InputError("--stereo, --grid and a quilt each arrange the views in their own way. Keep one.")
    if quilt and not named:
        log.info("Looking Glass's software knows this layout by a name that ends in %s.", PORTRAIT_QUILT + out.suffix)
        return named_quilt(PORTRAIT_QUILT)
    return STEREO if stereo else named if grid is None else sized_grid(grid)


def frame_cameras(
    options: ExportOptions,
    view: Camera,
    captured: Sequence[Camera],
    arrangement: Arrangement,
    motif: Motif | None = None,
    most_pixels: float = math.inf,
) -> list[Camera]:
    """One camera for each frame. `view` is the chosen captured view's.

    A spiral or an orbit keeps any `motif` in its picture. A path whose length is not given is as long as a calm pace
    needs, but has no more than `most_pixels` in all its pictures.
    """
    if options.camera is None and (options.path in (*MOVES, "views") or options.multiview):
        view = camera_paths.stood_upright(view, arrangement.up)
    cameras = [view] if options.camera is None else read_cameras(options.camera, view)
    cameras = [_sized(camera, options) for camera in cameras]
    if options.path is None:
        if options.frames is not None:
            raise InputError("--frames counts the frames of a path. Add --path, or leave it out.")
        return cameras
    path, frames = _path(options, cameras, captured, arrangement, motif), options.frames
    if frames is None:
        trial = path(MEASURED_FRAMES + len(captured) + len(cameras))
        distance = np.linalg.norm(motif.points.mean(0) - trial[0].centre) if motif else arrangement.distance
        travel = camera_paths.leg_angles(trial, float(distance))
        pixels = cameras[0].width * cameras[0].height * (options.multiview.count if options.multiview else 1)
        calm = round(options.fps * max(SHORTEST_PATH, round(travel.sum() / PACE)))
        frames = int(min(calm, max(most_pixels / pixels, HURRIED_FRAMES), RANGES["frames"][1]))
        if frames < calm:
            log.info(
                "The path is cut from %d frames to %d, to fit. An .mp4 or a smaller --width is calmer.", calm, frames
            )
    if motif is None:
        return path(frames)
    places = within_walls(path(frames), motif, arrangement.up) if options.path == "orbit" else path(frames)
    return framed(places, motif, arrangement.up)


def _path(
    options: ExportOptions,
    cameras: list[Camera],
    captured: Sequence[Camera],
    arrangement: Arrangement,
    motif: Motif | None,
) -> Callable[[int], list[Camera]]:
    """What makes the path in any number of frames. `cameras` are those that the user chose."""
    base = cameras[0]
    if options.path == "views" and len(cameras) > 1:
        return partial(camera_paths.tour, base, cameras, arrangement)
    if options.path == "views":
        return camera_paths.round_trip(base, captured, arrangement)
    if len(cameras) > 1:
        raise InputError(
            f"{options.camera} holds {len(cameras)} cameras, and --path {options.path} is built on one. "
            "Keep one, or glide through them all with --path views."
        )
    if options.path == "focus":
        return lambda frames: cameras * frames
    if options.path == "spiral":
        return partial(camera_paths.spiral, base, captured, arrangement)
    if motif is None:
        return partial(camera_paths.orbit, base, captured, arrangement)
    return partial(camera_paths.ring, base, captured, replace(arrangement, hub=motif.middle(arrangement.up)))


def _sized(camera: Camera, options: ExportOptions) -> Camera:
    multiview, width = options.multiview, options.width
    if multiview:
        camera = multiview.middle_camera(camera, width)
    elif width is not None:
        camera = camera.resized(width, max(1, round(width * camera.height / camera.width)))
    columns, rows = (multiview.columns, multiview.rows) if multiview and multiview.kind != "grid" else (1, 1)
    if (longest := max(columns * camera.width, rows * camera.height)) > LONGEST_SIDE:
        raise InputError(f"A side of {longest:,} pixels is over the limit of {LONGEST_SIDE:,}. Give a smaller --width.")
    return camera


def read_cameras(path: Path, usual: Camera) -> list[Camera]:
    """The cameras of a JSON file, or of a data set. What the JSON leaves out of K and the size is as in `usual`."""
    if path.suffix.lower() == ".json":
        content = read_json(path, "Correct it.")
        if not (isinstance(content, dict) and "frames" in content):
            entries = content if isinstance(content, list) and content else [content]
            return [_camera(entry, usual, f"{path}, camera {index}") for index, entry in enumerate(entries)]
    return [view.camera for view in read_field(path).views]


def _camera(entry: Any, usual: Camera, place: str) -> Camera:
    with located(place):
        if not isinstance(entry, dict) or not entry.keys() >= {"R", "t"}:
            raise InputError('A camera looks like {"R": [[1, 0, 0], [0, 1, 0], [0, 0, 1]], "t": [0, 0, 0]}.')
        refuse_unknown(entry, CAMERA_KEYS, "key")
        width, height = entry.get("width", usual.width), entry.get("height", usual.height)
        if not all(isinstance(side, int | float) and 1 <= side <= LONGEST_SIDE for side in (width, height)):
            raise InputError(f"width and height must be from 1 to {LONGEST_SIDE:,}, not {width!r} and {height!r}.")
        K = entry.get("K", usual.resized(width, height).K)
        return Camera(K, entry["R"], np.array(entry["t"], object), width, height)
