"""Fits the soft blend's parameters to a scene, by rendering strips of its own views without their photographs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from lfopt.lumigraph.backend import Shading, SoftView
from lfopt.lumigraph.blends import SoftBlend
from lfopt.lumigraph.exposure import best_follow_power
from lfopt.lumigraph.renderer import Renderer, Shot, batches, side_by_side
from lfopt.lumigraph.soft import PreparedView, strip
from lfopt.scene import View

STRIP_ROWS = 12  # thinner strips sample more of a view, and spend more of their time on their borders
PIXELS = 110_000  # in all strips together, though each view gets at least one; trades time against overfitting
OUTLIER = 3.0  # times a view's RMS error: the Charbonnier loss's scale, so that bad geometry does not steer the fit
PRIOR = 1e-3  # the share of the squared error that moving a parameter by one step must remove
FARTHEST = 2.5  # steps; the Jacobian is a difference over one step, and is not trusted much beyond it


@dataclass(frozen=True)
class _Unknown:
    """A fitted field of `SoftBlend`. One step multiplies it by `factor` and adds `shift`; `least` bounds it."""

    name: str
    factor: float = 1.0
    shift: float = 0.0
    least: float = 0.0

    def moved(self, blend: SoftBlend, steps: float) -> float:
        return round(max(getattr(blend, self.name) * self.factor**steps + self.shift * steps, self.least), 3)


# A step is both the finite difference and the unit of the prior: a larger one lets a parameter move farther.
UNKNOWNS = (
    _Unknown("favour", shift=0.2, least=-0.3),
    _Unknown("hidden_by", factor=1.7),
    _Unknown("ridge", factor=2),
    _Unknown("other_side", factor=1.7),
    _Unknown("noise", factor=1.7),
    _Unknown("sharpen", shift=0.3),
    _Unknown("soften_doubt", shift=0.4),
    _Unknown("soften_outlines", shift=0.6),
)
RIM = _Unknown("rim", factor=1.5)  # acts only round an object in empty space


class _Strips:
    """Strips of one view, spread over the rows that show the mesh."""

    def __init__(self, view: View, prepared: PreparedView, blend: SoftBlend, pixels: int, phase: float) -> None:
        self.prepared, self._rows = prepared, _strip_rows(prepared, pixels, phase)
        rgba, whole = view.rgba(), prepared.whole(blend)
        self._views = [strip(whole, rows) for rows in self._rows]
        photo = np.concatenate([rgba[rows] for rows in self._rows]).astype(np.float32)
        self._colour, self._alpha = photo[..., :3].copy(), np.repeat(photo[..., 3:] / 255, 3, 2)

    def views(self, blend: SoftBlend) -> list[SoftView]:
        mixture = self.prepared.mixture(blend)
        return [view._replace(mixture=mixture) for view in self._views]

    def errors(self, blend: SoftBlend, shadings: Iterator[Shading]) -> np.ndarray:
        """The colour errors of the next `shadings`, flattened. Holes are left out, and a cut-out is on white."""
        colour, alpha, trust = map(np.concatenate, zip(*islice(shadings, len(self._rows)), strict=True))
        if blend.cutouts:
            return (colour - self._colour * self._alpha - 255 * (alpha[..., None] - self._alpha)).ravel()
        return ((colour - self._colour) * self._alpha * (trust[..., None] if blend.fill else 1)).ravel()


def _strip_rows(view: PreparedView, pixels: int, phase: float) -> list[slice]:
    shown = np.flatnonzero(view.covered.any(1) | ~view.covered.any())
    count = int(np.clip(pixels / (STRIP_ROWS * view.camera.width), 1, 1 + len(shown) // STRIP_ROWS))
    middles = shown[((np.arange(count) + phase) * len(shown) / count).astype(int)]
    return [slice(top, top + STRIP_ROWS) for top in (middles - STRIP_ROWS // 2).clip(0).tolist()]


def fit_blend(renderer: Renderer, views: Sequence[View]) -> SoftBlend:
    """The renderer's soft blend, with the parameters that best render each of `views` from its other views.

    It is one Gauss-Newton step on a robust error, with a prior that pulls towards the starting parameters.
    """
    assert isinstance(renderer.blend, SoftBlend)
    given = renderer.blend

    def strips_of(run: slice) -> list[_Strips]:
        prepared = renderer.prepare([Shot(view.camera, view.name) for view in views[run]])
        return [
            _Strips(views[at], each, given, PIXELS // len(views), (at + 0.5) / len(views))
            for at, each in enumerate(prepared, run.start)
        ]

    cameras, backend = [view.camera for view in views], renderer.backend
    strips = list(chain.from_iterable(side_by_side(strips_of, list(batches(backend, cameras)), backend, cameras)))
    follow = best_follow_power([(each.prepared.sightings, each.prepared.exposures) for each in strips])
    start, unknowns = replace(given, follow_exposure=follow), UNKNOWNS if given.fill else (*UNKNOWNS, RIM)

    def moved(steps: np.ndarray) -> SoftBlend:
        changes: dict = {each.name: each.moved(start, float(step)) for each, step in zip(unknowns, steps, strict=True)}
        return replace(start, **changes)

    def errors_of(blend: SoftBlend) -> list[np.ndarray]:
        shadings = iter(renderer.soft.shade([view for each in strips for view in each.views(blend)]))
        return [each.errors(blend, shadings) for each in strips]

    identity = np.eye(len(unknowns))
    first, *stepped = side_by_side(errors_of, [start, *map(moved, identity)], backend)
    weights = np.concatenate([_weights(errors) for errors in first]) / np.float32(np.sqrt(len(views)))
    here = weights * np.concatenate(first)
    jacobian = np.array([weights * np.concatenate(errors) - here for errors in stepped])
    # Not BLAS, whose rounding depends on its threads.
    normal, gradient = np.einsum("in,jn->ij", jacobian, jacobian), np.einsum("in,n->i", jacobian, here)
    steps = -np.linalg.solve(normal + PRIOR * identity, gradient).clip(-FARTHEST, FARTHEST)
    for trial in (steps, steps / 2):
        if np.square(weights * np.concatenate(errors_of(moved(trial)))).sum() < np.square(here).sum():
            return moved(trial)
    return start


def _weights(errors: np.ndarray) -> np.ndarray:
    """Roots of the Charbonnier weights, over the view's RMS error, so that views count as in a mean of PSNRs."""
    variance = np.square(errors).mean() + np.float32(0.1)
    return (1 + np.square(errors) / (OUTLIER**2 * variance)) ** -0.25 / np.sqrt(variance * len(errors))
