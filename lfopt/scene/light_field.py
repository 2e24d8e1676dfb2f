"""A set of calibrated views of one scene."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Literal

import numpy as np

from lfopt.errors import InputError
from lfopt.scene.camera import Camera
from lfopt.scene.selection import Places, Selection, checked_selection, places_of_rig, select
from lfopt.scene.view import View

Holdout = int | Literal["split"] | None
"""Which views a fit sets aside: every Nth, the data set's own test views, or none."""


@dataclass(frozen=True)
class CameraGrid:
    """Parallel cameras on a plane, with sensors shifted to agree at the depth `focus`.

    The world frame is the centre camera's. `baseline` is the step between neighbours, in world units.
    """

    rows: int
    columns: int
    baseline: float
    focus: float

    def disparity(self, inverse_depth: np.ndarray, focal: float) -> np.ndarray:
        """Pixels of shift between neighbouring views, for a focal length in pixels."""
        return focal * self.baseline * (inverse_depth - 1 / self.focus)


@dataclass(frozen=True, eq=False)
class LightField:
    """Views in the order of their file names, and what else the data set says of the scene.

    Attributes:
        format: The layout that was read.
        path: Where it was read from, if from files.
        depth_range: Nearest and farthest depth of the scene along the cameras' axes, where known.
        points: Sparse world points [N, 3] from calibration.
        grid: Set when the cameras form a regular grid.
        cutouts: Whether transparent pixels show empty space, rather than something to ignore.
        camera_model: The lens model in the files. The views are always undistorted.
        true_depth: By view name, a function that reads the true depth [height, width]. For scoring only.
        warnings: What the user should know about the data.
        grid_steps: For a grid with no calibration, by view name, the (columns, rows) from its middle as the files
            count them. `survey` makes the cameras from these.
        estimated_range: The depth range that `survey` found from the images, if it had to.
        test_views: The names of the views that the data set itself keeps for testing.
        spare_views: The names of those that it uses for neither training nor testing, such as NeRF's validation views.
        camera_moves: For a grid with no calibration, which way its camera moves from view to view, if that is known.
        earlier_reading: Whether the survey must treat the field as an earlier release did, for a run that it made.
    """

    views: Sequence[View]
    format: str = "arrays"
    path: Path | None = None
    depth_range: tuple[float, float] | None = None
    points: np.ndarray | None = field(default=None, repr=False)
    grid: CameraGrid | None = None
    cutouts: bool = False
    camera_model: str = "pinhole"
    true_depth: dict[str, Callable[[], np.ndarray]] = field(default_factory=dict, repr=False)
    warnings: tuple[str, ...] = ()
    grid_steps: dict[str, tuple[float, float]] = field(default_factory=dict, repr=False)
    estimated_range: tuple[float, float] | None = field(default=None, repr=False)
    test_views: tuple[str, ...] = field(default=(), repr=False)
    spare_views: tuple[str, ...] = field(default=(), repr=False)
    camera_moves: str | None = field(default=None, repr=False)
    earlier_reading: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "views", tuple(self.views))

    def view(self, name: str) -> View:
        """The view called `name`."""
        for view in self.views:
            if view.name == name:
                return view
        names = [view.name for view in self.views]
        hints = get_close_matches(name, names, 3) or names[:3]
        raise InputError(f"There is no view named {name!r} among the {len(names)} views. Try {', '.join(hints)}.")

    def split(
        self, holdout: Holdout = None, inputs: str | Sequence[str] | None = None
    ) -> tuple["LightField", tuple[View, ...]]:
        """The field that a fit may see, free of ground truth, and the views that are set aside.

        Those are every `holdout`th view, or with `"split"` the test views; the spare views are then in neither part.
        `inputs` names the views to fit, as in `optimize`. Without a `holdout`, the rest are set aside.
        """
        spare: tuple[str, ...] = ()
        if holdout == "split":
            held_out, spare = tuple(view for view in self.views if view.name in self.test_views), self.spare_views
            if not held_out:
                raise InputError(
                    f"{self.path or 'The light field'} has no test views of its own, which a holdout of 'split' "
                    "needs: a transforms_test.json beside the training file, or test_filenames in transforms.json. "
                    "Pass the folder that holds them, or hold out every Nth view, such as every 8th."
                )
        else:
            held_out = tuple(self.views[::holdout]) if holdout else ()
        unseen = {view.name for view in held_out}
        if inputs is not None:
            unseen, spare = self._besides(checked_selection(inputs), unseen)
        return replace(self, views=[view for view in self.views if view.name not in spare]).set_aside(unseen)

    def _besides(self, inputs: Selection, held_out: set[str]) -> tuple[set[str], tuple[str, ...]]:
        """The names of the views that are held out beside `inputs`, and of those that are in neither part."""
        names = [view.name for view in self.views]
        chosen, taking_part = select(inputs, names, *self._grid_places())
        if both := sorted(chosen & held_out):
            raise InputError(f"{both[0]} is among the inputs, and holdout sets it aside. Leave out one of the two.")
        held_out = (held_out or taking_part - chosen) & taking_part
        return held_out, tuple(set(names) - chosen - held_out)

    def _grid_places(self) -> tuple[Places, tuple[int, int]]:
        """Each view's row and column, and how many there are. Only the files tell, never the pictures."""
        if self.grid_steps:
            steps = np.array([self.grid_steps[view.name] for view in self.views])
            columns, rows = np.rint(np.ptp(list(self.grid_steps.values()), axis=0)).astype(int) + 1
            steps = steps - np.min(list(self.grid_steps.values()), axis=0)
        elif self.grid is not None:
            columns, rows = self.grid.columns, self.grid.rows
            steps = np.array([view.camera.centre[:2] for view in self.views]) / self.grid.baseline
            steps = (steps + np.array([columns - 1, rows - 1]) / 2).clip(0, [columns - 1, rows - 1])
        else:
            return places_of_rig({view.name: view.camera for view in self.views})
        places = {view.name: (round(row), round(column)) for view, (column, row) in zip(self.views, steps, strict=True)}
        return places, (int(rows), int(columns))

    def set_aside(self, names: Collection[str]) -> tuple["LightField", tuple[View, ...]]:
        """As `split`, holding out the views named."""
        fitted = [view for view in self.views if view.name not in names]
        return replace(self, views=fitted, true_depth={}), tuple(view for view in self.views if view.name in names)

    def with_cameras(self, cameras: Mapping[str, Camera]) -> "LightField":
        """The same field, with other cameras for the views named."""
        return replace(self, views=[replace(view, camera=cameras.get(view.name, view.camera)) for view in self.views])

    def central_view(self) -> View:
        """The view nearest to the grid's centre, or else with the least summed distance to the others."""
        centres = np.array([view.camera.centre for view in self.views])
        if self.grid is not None:
            distances = np.linalg.norm(centres, axis=1)
        else:
            distances = np.array([np.linalg.norm(centres - centre, axis=1).sum() for centre in centres])
        return self.views[int(np.argmin(np.round(distances / (distances.max() or 1), 6)))]


def known_depth_range(field: LightField) -> tuple[float, float]:
    """The depth range of a field that must have one by now."""
    if field.depth_range is None:
        raise InputError("The light field has no depth range. Give one, or let lfopt.optimize estimate it.")
    return field.depth_range


def middle_depth(field: LightField) -> float:
    """The depth halfway through the scene's range of parallax."""
    near, far = known_depth_range(field)
    return 2 / (1 / near + 1 / far)
