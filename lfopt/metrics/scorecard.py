"""All scores of one method on one data set, with the protocol that they were measured by."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lfopt.formats.text import some_of
from lfopt.lumigraph import Backend
from lfopt.metrics.depth import Depths, depth_accuracy, depth_errors, own_truth
from lfopt.metrics.image import PEAK
from lfopt.metrics.twins import twins_of
from lfopt.metrics.views import ScoredView, mean_scores
from lfopt.scene import Camera, LightField, View

MANY_TWINS = 0.2  # the share of held-out views with a twin among the fitted ones from which a split gets a warning


@dataclass(frozen=True, eq=False)
class Scoring:
    """What a method is scored on.

    Attributes:
        field: The fitted and the held-out views, and the truth.
        reference: The name of the reference view.
        settings: A run's settings as a flat table. They give the split, the background and the target.
    """

    field: LightField
    held_out: tuple[str, ...]
    reference: str
    settings: Mapping[str, Any]

    @property
    def truth_view(self) -> View | None:
        """The view whose errors are `ground_truth`. In a grid it is the centre, even if that is held out."""
        names = [self.reference]
        if self.field.grid:
            names.insert(1 if "target" in self.settings else 0, self.field.central_view().name)
        return next((self.field.view(name) for name in names if name in self.field.true_depth), None)

    def warnings(self) -> list[str]:
        """What shows from the cameras alone."""
        twins = twins_of(self.field.views) if self.held_out else {}
        doubled = [name for name in self.held_out if twins[name].difference(self.held_out)]
        if not doubled or len(doubled) < MANY_TWINS * len(self.held_out):
            return []
        return [
            f"This split says little: {len(doubled)} of the {len(self.held_out)} held-out views stand where a fitted "
            f"view stands ({some_of(doubled)}). Such twins are left out when lfopt renders for a score, but the fit "
            "saw them. Remove the copies, or hold out other views."
        ]

    def scorecard(self, views: Sequence[ScoredView], depths: Depths, backend: Backend | None = None) -> dict[str, Any]:
        """The scores and the protocol, under their keys in metrics.json."""
        errors = truth_size = None
        view = self.truth_view
        if view is not None:
            camera, truth = own_truth(self.field, view)
            errors = depth_errors(depths(view, camera), truth, self.field.grid, camera.focal) or None
            truth_size = _sizes([camera])
        truth_protocol = {"truth_view": errors and view and view.name, "truth_size": errors and truth_size}
        return {
            "protocol": self._protocol(views) | truth_protocol,
            "fitted": mean_scores([view for view in views if not view.held_out]),
            "held_out": mean_scores([view for view in views if view.held_out]),
            "ground_truth": errors,
            "true_depth": depth_accuracy(self.field, depths, backend),
            "views": [
                {"name": view.name, "held_out": view.held_out, **view.scores, "twins": list(view.twins)}
                for view in views
            ],
        }

    def _protocol(self, views: Sequence[ScoredView]) -> dict[str, Any]:
        """It describes the views that the headline is the mean of: the held-out ones, if any has a score."""
        on_held_out = any(view.held_out and view.has_score for view in views)
        group = [view for view in views if view.held_out == on_held_out]
        scored = [view for view in group if view.has_score]
        cameras = [self.field.view(view.name).camera for view in scored] or [self.field.view(self.reference).camera]
        split = ", ".join(
            f"{key} {_spelled(self.settings[key])}" for key in ("inputs", "holdout") if key in self.settings
        )
        return {
            "split": split or "none",
            "fitted_views": len(self.field.views) - len(self.held_out),
            "held_out_views": len(self.held_out),
            "scored_on": ("held_out" if on_held_out else "fitted") if scored else None,
            "scored_views": len(scored),
            "twins_left_out": sum(len(view.twins) for view in scored),
            "isolated": self.settings.get("isolate") is not None,
            "picture_size": _sizes(cameras),
            "background": self.settings.get("background") if self.field.cutouts else None,
            "weighting": "alpha" if any(view.original[..., 3].min() < PEAK for view in scored) else "uniform",
            "cutouts": bool(self.field.cutouts),
        }


def unscored_warnings(views: Sequence[ScoredView]) -> list[str]:
    """Of the held-out views that have no score. A fitted one is only a sample."""
    names = [view.name for view in views if view.held_out and not view.has_score]
    if not names:
        return []
    return [
        f"No score for {len(names)} of the {sum(view.held_out for view in views)} held-out views, which the means "
        f"leave out: {some_of(names)}. Such a view is wholly masked, or all fitted views stand in its place."
    ]


def _spelled(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def _sizes(cameras: Iterable[Camera]) -> str:
    """Such as `512x512`, or the smallest and the largest."""
    sizes = sorted({(camera.width * camera.height, camera.width, camera.height) for camera in cameras})
    return " to ".join(dict.fromkeys(f"{width}x{height}" for _, width, height in (sizes[0], sizes[-1])))
