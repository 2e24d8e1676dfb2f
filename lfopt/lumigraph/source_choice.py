"""Chooses a view's sources by what they see of it, at a lattice of probes.

A source's share is the mean, over the probes, of its part in a blend by 1 / angle². So the only source that sees
a corner ranks as high as the nearest ones. Shares change continuously with the camera, and a source fades out as its
share falls to that of the best one left out, so that nothing pops along a path.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from lfopt.lumigraph.blends import SoftBlend
from lfopt.scene import Camera

PROBES = 20  # along each side, the borders included; more find smaller unseen corners, and cost every view time
RUNNERS_UP = 7  # spare sources that are tested for occlusion too; each costs a rasterisation
FADE = 1.0  # a source has its whole weight once its share exceeds the best rejected one by this many times that one
ROUNDS = 2  # of reweighting; each moves shared probes to the sources with large shares, so redundant ones rank lower
# A steady blend ranks less by nearness and more by what else sees a probe, as it is holes that flicker most.
LEVELLING, STEADY_LEVELLING = 0.25, 2.0  # times the second least mean squared angle; added to every squared angle
STEADY_ROUNDS = 3
PROBE_FEATHER = 0.08  # share of a source's shorter side; wider than the probes' spacing, so that shares change smoothly
PROBE_HIDDEN_BY = 3.0  # pixels of parallax at which an occluded probe counts half; lower drops hidden sources sooner
EMPTY_PROBE = 1e-3  # the weight of a probe that misses the mesh; not 0, so that an empty view still ranks its sources
TINY = 1e-30  # keeps divisions finite


@dataclass(frozen=True)
class Sightings:
    """P probes as S sources see them.

    Attributes:
        index: Each source's place among the candidates, [S].
        fade: From 0 for a source that is about to be dropped to 1, [S].
        x, y: Where the probes lie, in shares of the source's width and height, [S, P].
        inverse_depth: The probes' inverse depths in the source, [S, P].
        seen: The probe's weight, times how well the source sees it, [S, P].
        turn: The source's unit ray to the probe less the target's, [S, 3, P].
        footprint: The size of a source pixel there over that of a target pixel, [S, P].
    """

    index: np.ndarray
    fade: np.ndarray
    x: np.ndarray
    y: np.ndarray
    inverse_depth: np.ndarray
    seen: np.ndarray
    turn: np.ndarray
    footprint: np.ndarray

    def shares(self, least_angle_squared: float = 1e-16, rounds: int = 1) -> np.ndarray:
        """Each source's part in the picture, [S]. They sum to about 1 where the sources see all of it."""
        penalty = np.einsum("sip,sip->sp", self.turn, self.turn) * np.maximum(self.footprint, 1) ** 2
        merit = self.fade[:, None] * self.seen / (penalty + least_angle_squared).astype(float)
        weight, shares = self.seen.max(0), np.ones(len(merit))
        for _ in range(rounds):
            shares = shares * (merit @ (weight / (shares @ merit + TINY))) / (weight.sum() + TINY)
        return shares + TINY

    def squared_angles(self) -> np.ndarray:
        """The sources' means over the probes, from the least up, [S]."""
        return np.sort(np.einsum("sip,sip->s", self.turn, self.turn)) / self.turn.shape[2]

    def best(self, count: int, steady: bool) -> "Sightings":
        """The `count` sources with the largest shares, in the candidates' order."""
        if len(self.index) <= count:
            return self
        # A source at the target's own place would take every probe and leave the others' ranks to rounding.
        levelling, rounds = (STEADY_LEVELLING, STEADY_ROUNDS) if steady else (LEVELLING, ROUNDS)
        shares = self.shares(levelling * float(self.squared_angles()[1]) + 1e-16, rounds)
        order = np.argsort(-shares, kind="stable")
        kept = np.sort(order[:count])
        lead = shares[kept] / shares[order[count]] - 1 + 1e-6  # not 0, even if all tie
        values = {field.name: getattr(self, field.name)[kept] for field in fields(self)}
        values["fade"] *= np.minimum(lead / min(FADE, lead.max()), 1)
        return Sightings(**values)


class Candidates:
    """The cameras that may serve as sources."""

    def __init__(self, cameras: Sequence[Camera]) -> None:
        self._centres = np.array([camera.centre for camera in cameras])
        self._sizes = np.array([(camera.width, camera.height) for camera in cameras], np.float32)
        self._to_pixels = np.array([camera.K @ camera.R for camera in cameras])
        self._focals = np.array([camera.focal for camera in cameras])

    def shortlist(self, camera: Camera, inverse_depth: np.ndarray, among: np.ndarray, blend: SoftBlend) -> Sightings:
        """A few more of the candidates `among` than are blended, for a camera with pixels at `inverse_depth`."""
        return self._sightings(camera, inverse_depth, among).best(blend.sources + RUNNERS_UP, blend.steady)

    def occlude(self, camera: Camera, sightings: Sightings, occluders: Sequence[np.ndarray]) -> None:
        """Lowers `seen` by the proxy's inverse depths, at any size, in each of the sources."""
        baselines = np.linalg.norm(self._centres[sightings.index] - camera.centre, axis=1)
        height, width = np.array([occluder.shape for occluder in occluders], np.float32).T[..., None]
        rows = np.minimum(sightings.y * height, height - 1).astype(int)
        places = rows * width.astype(int) + np.minimum(sightings.x * width, width - 1).astype(int)
        before = np.array(list(map(np.ndarray.take, occluders, places))) - sightings.inverse_depth
        parallax = np.maximum(before, 0) * (self._focals[sightings.index] * baselines)[:, None]
        sightings.seen[:] /= 1 + (parallax / PROBE_HIDDEN_BY) ** 2

    def _sightings(self, camera: Camera, inverse_depth: np.ndarray, among: np.ndarray) -> Sightings:
        """Works in the target's frame, with each ray scaled by its inverse depth, so that float32 holds any scene."""
        rays, rho, weight = _probes(camera, inverse_depth)
        offsets, sizes = self._centres[among] - camera.centre, self._sizes[among, :, None]
        theirs = rays - (offsets @ camera.R.T).astype(np.float32)[..., None] * rho
        landed = (self._to_pixels[among] @ camera.R.T).astype(np.float32) @ theirs
        scale = 1 / np.maximum(landed[:, 2], np.float32(1e-9))
        pixels = landed[:, :2] * scale[:, None]
        inside = np.minimum(pixels, sizes - pixels)
        margin = np.minimum(inside[:, 0], inside[:, 1]) / sizes.min(1)
        x, y = (pixels / sizes).clip(0, 1).transpose(1, 0, 2)
        our_length = np.linalg.norm(rays, axis=0)
        their_length = np.sqrt(np.einsum("sip,sip->sp", theirs, theirs)) + np.float32(1e-9)
        turn = np.divide(theirs, their_length[:, None], out=theirs)
        turn -= rays / our_length
        footprint = their_length / our_length * (camera.focal / self._focals[among, None]).astype(np.float32)
        seen = weight * (margin / PROBE_FEATHER).clip(0, 1)
        return Sightings(among, np.ones(len(among)), x, y, rho * scale, seen, turn, footprint)


def _probes(camera: Camera, inverse_depth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The probes' rays (x, y, 1) [3, P], inverse depths [P] and weights [P]."""
    steps = np.arange(PROBES)
    columns, rows = np.meshgrid(steps * (camera.width - 1) // (PROBES - 1), steps * (camera.height - 1) // (PROBES - 1))
    rho = inverse_depth[rows, columns].ravel()
    rays = np.linalg.inv(camera.K) @ np.stack([columns.ravel() + 0.5, rows.ravel() + 0.5, np.ones(rho.size)])
    covered = rho > 0
    stand_in = rho[covered].mean() if covered.any() else inverse_depth.max()
    weight = np.where(covered, 1, EMPTY_PROBE)
    return rays.astype(np.float32), np.where(covered, rho, stand_in), weight.astype(np.float32)
