"""Where the cameras of a planar array stand, and how each is turned, from tracked corners alone.

This is the "plane + parallax" calibration of Vaish et al. (2004). A corner at x in the reference view, with the
disparity d, lies at x + warp(x) + d·s in the view whose camera is displaced by s. A warp is a homography, to first
order. Any plane can be added to the disparities and taken out of the warps; a weak prior chooses the one that warps
least.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.formats.tracks import Track

# The prior's deviations, in pixels at the rim: shift, roll and zoom, then stretch, shear and keystone, which a turned
# camera has much less of.
WARP_DEVIATIONS = np.array([3, 3, 3, 3, 0.3, 0.3, 0.3, 0.3])
PLACE_DEVIATION = 0.1  # steps by which a camera is expected to miss its place in the grid
OUTLIER = 2.0  # standard deviations at which a match has half of its weight, under Cauchy's loss
ITERATIONS = 12  # of Gauss–Newton; the loss tightens over the first half


@dataclass(frozen=True, eq=False)
class ArrayFit:
    """V views and P corners.

    Attributes:
        corners: [P, 2] in the reference view, whose (width, height) is `size`.
        warps: [V, 8], the coefficients of `warp_basis`.
        places: [V, 2], each view's parallax for a unit of disparity. Their common scale and sign are arbitrary.
        disparities: [P].
        errors: [V, P], by how many standard deviations each match misses; infinite where a corner was lost.
    """

    corners: np.ndarray
    size: np.ndarray
    warps: np.ndarray
    places: np.ndarray
    disparities: np.ndarray
    errors: np.ndarray

    @property
    def inliers(self) -> np.ndarray:
        return self.errors < 2 * OUTLIER

    def parallax(self) -> np.ndarray:
        return self.disparities[:, None] * self.places[:, None]

    def warp_moves(self) -> np.ndarray:
        """[V, P, 2], what the warps add to the parallax."""
        return np.einsum("pik,vk->vpi", warp_basis(self.corners, self.size), self.warps)

    def unwarped_places(self) -> np.ndarray:
        """The `places` once the warps are taken back, which turns and scales each view's parallax too."""
        middle, *beside = warp_basis((self.size - 1) / 2 + np.array([[0, 0], [1, 0], [0, 1]]), self.size)
        slopes = np.einsum("jik,vk->vij", beside - middle, self.warps)
        return np.linalg.solve(np.eye(2) + slopes, self.places[..., None])[..., 0]

    def typical(self, moves: np.ndarray) -> np.ndarray:
        """Each view's root mean square of `moves` [V, P, 2], over its inliers."""
        return np.sqrt((np.square(moves).sum(axis=2) * self.inliers).sum(axis=1) / self.inliers.sum(axis=1).clip(1))


def warp_basis(pixels: np.ndarray, size: np.ndarray) -> np.ndarray:
    """[..., 2, 8]: how each coefficient of a warp moves the `pixels` [..., 2] of a picture of this `size`."""
    x, y = np.moveaxis((pixels - (size - 1) / 2) / (size.max() / 2), -1, 0)
    one, zero = np.ones_like(x), np.zeros_like(x)
    across, down = [one, zero, -y, x, x, y, x * x, x * y], [zero, one, x, y, -y, x, x * y, y * y]
    return np.stack([np.stack(across, -1), np.stack(down, -1)], -2)


def fit_array(corners: np.ndarray, size: np.ndarray, tracks: Sequence[Track], steps: np.ndarray | None) -> ArrayFit:
    """`steps` [V, 2] are the views' columns and rows from the reference, if known. They guide the places."""
    moves, weights = np.array([each.moves for each in tracks]), np.array([each.weights for each in tracks])
    found, aligned, fits = np.array([each.found for each in tracks]), without_parallax(corners, size, tracks), []
    still = replace(aligned, warps=np.zeros_like(aligned.warps))
    # Parallax is all of the moves in a rectified array, and what the warps leave of them in one that is far from it.
    for start, parallax in ((still, moves), (aligned, moves - aligned.warp_moves())):
        lengths = np.linalg.norm(parallax, axis=2) * found
        most = np.array([np.percentile(row[row > 0], 80) if row.any() else 0 for row in lengths])
        tamed = parallax * (found * np.minimum(1, most[:, None] / (lengths + 1e-9)))[..., None]
        left, values, right = np.linalg.svd(tamed.transpose(0, 2, 1).reshape(-1, len(corners)), full_matrices=False)
        start = replace(start, places=left[:, 0].reshape(-1, 2), disparities=values[0] * right[0])
        fits.append(_descended(start, moves, weights, steps))
    return min(fits, key=_cost)


def without_parallax(corners: np.ndarray, size: np.ndarray, tracks: Sequence[Track]) -> ArrayFit:
    """The best that warps alone can do."""
    return fit_views(corners, size, np.zeros(len(corners)), tracks, np.zeros((len(tracks), 2)))


def fit_views(
    corners: np.ndarray, size: np.ndarray, disparities: np.ndarray, tracks: Sequence[Track], expected: np.ndarray
) -> ArrayFit:
    """Each view's warp and place by itself, for known `disparities`. The views are `expected` at these places."""
    moves, weights = np.array([each.moves for each in tracks]), np.array([each.weights for each in tracks])
    fit = ArrayFit(corners, size, np.zeros((len(tracks), 8)), expected, disparities, np.zeros(moves.shape[:2]))
    for iteration in range(ITERATIONS):
        fit = _step(fit, moves, weights, iteration, expected, PLACE_DEVIATION, False)
    return fit


def fit_rectified(corners: np.ndarray, size: np.ndarray, tracks: Sequence[Track], steps: np.ndarray) -> ArrayFit:
    """The best fit without warps, of views that stand in an even grid along the picture's axes, either way round."""
    moves, weights = np.array([each.moves for each in tracks]), np.array([each.weights for each in tracks])
    fits = []
    for along, sign in itertools.product((steps, steps[:, ::-1]), (1, -1)):
        spacing, robust = np.array([1.0, sign]), weights
        for iteration in range(ITERATIONS):
            places = along * spacing
            pull = np.einsum("vpij,vj->vpi", robust, places)
            disparities = np.einsum("vpi,vpi->p", pull, moves) / (np.einsum("vpi,vi->p", pull, places) + 1e-9)
            rates = disparities[:, None] * along[:, None]
            matrix = np.einsum("vpi,vpij,vpj->ij", rates, robust, rates) + 1e-9 * np.eye(2)
            spacing = np.linalg.solve(matrix, np.einsum("vpi,vpij,vpj->i", rates, robust, moves))
            errors = _errors(moves - rates * spacing, weights)
            robust = _reweighted(weights, errors, iteration)
        scale = np.abs(spacing).max() or 1
        warps = np.zeros((len(moves), 8))
        fits.append(ArrayFit(corners, size, warps, along * spacing / scale, disparities * scale, errors))
    return min(fits, key=_cost)


def regular_places(places: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The matrix [2, 2] that takes `steps` nearest to `places`, as `steps @ matrix`."""
    return np.linalg.lstsq(steps, places, rcond=None)[0]


def _errors(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    squares = np.einsum("vpi,vpij,vpj->vp", residuals, weights, residuals)
    return np.where(weights[..., 0, 0] > 0, np.sqrt(squares.clip(0)), np.inf)


def _reweighted(weights: np.ndarray, errors: np.ndarray, iteration: int) -> np.ndarray:
    width = OUTLIER * 2.0 ** max(0, ITERATIONS // 2 - iteration)
    return weights / (1 + np.square(errors / width))[..., None, None]


def _cost(fit: ArrayFit) -> float:
    misses = OUTLIER**2 * np.log1p(np.square(fit.errors[np.isfinite(fit.errors)] / OUTLIER))
    return float(misses.sum() + np.square(fit.warps / WARP_DEVIATIONS).sum())


def _descended(fit: ArrayFit, moves: np.ndarray, weights: np.ndarray, steps: np.ndarray | None) -> ArrayFit:
    """The nearest minimum. The places are kept about as long as the steps, or else about 1."""
    for iteration in range(ITERATIONS):
        scale = (np.linalg.norm(fit.places) or 1) / (np.sqrt(len(moves)) if steps is None else np.linalg.norm(steps))
        fit = replace(fit, places=fit.places / scale, disparities=fit.disparities * scale)
        expected = fit.places if steps is None else steps @ regular_places(fit.places, steps)
        fit = _step(fit, moves, weights, iteration, expected, 1.0 if steps is None else PLACE_DEVIATION, True)
    return fit


def _step(
    fit: ArrayFit, moves: np.ndarray, weights: np.ndarray, iteration: int, expected: np.ndarray, deviation: float,
    moving: bool,
) -> ArrayFit:  # fmt: skip
    """One reweighted Gauss–Newton step. The disparities change only if `moving`, with the views eliminated."""
    count, corners = moves.shape[:2]
    by_view = np.concatenate([warp_basis(fit.corners, fit.size), fit.disparities[:, None, None] * np.eye(2)], -1)
    own = np.hstack([fit.warps, fit.places])

    residuals = moves - np.einsum("pik,vk->vpi", by_view, own)
    robust = _reweighted(weights, _errors(residuals, weights), iteration)
    weighted = robust @ by_view
    flat = weighted.reshape(count, -1, 10).transpose(0, 2, 1)
    prior = 1 / np.square([*WARP_DEVIATIONS, deviation, deviation])
    inverse = np.linalg.inv(flat @ by_view.reshape(-1, 10) + np.diag(prior))
    pull = (flat @ residuals.reshape(count, -1, 1))[..., 0] - prior * np.hstack([fit.warps, fit.places - expected])
    change, deeper = (inverse @ pull[..., None])[..., 0], np.zeros(corners)
    if moving:
        coupling = np.einsum("vpik,vi->vkp", weighted, fit.places)
        along = np.einsum("vpij,vj->vpi", robust, fit.places)
        reduced, flat_coupling = inverse @ coupling, coupling.reshape(-1, corners)
        matrix = np.diag(np.einsum("vpi,vi->p", along, fit.places) + 1e-3)
        matrix -= flat_coupling.T @ reduced.reshape(-1, corners)
        deeper = np.linalg.solve(matrix, np.einsum("vpi,vpi->p", along, residuals) - change.ravel() @ flat_coupling)
        change -= reduced @ deeper
    own = own + change
    residuals -= np.einsum("pik,vk->vpi", by_view, change) + deeper[:, None] * own[:, None, 8:]
    errors = _errors(residuals, weights)
    return replace(fit, warps=own[:, :8], places=own[:, 8:], disparities=fit.disparities + deeper, errors=errors)
