"""Shares an asset's bytes among the proxy, the own depths and the photographs, by what each is measured to give.

Each of three choices has levels, from all down to little. What a level loses is measured only once it might be part
of the best plan. The photographs get the bytes that are left.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from lfopt.export.asset.contents import Lumigraph
from lfopt.export.asset.extension import PackedDepth
from lfopt.export.asset.packed_mesh import PackedMesh, in_spiral_order
from lfopt.export.asset.photographs import Encoder
from lfopt.export.asset.simplifying import FEWEST_VERTICES, simplified
from lfopt.export.asset.trials import Trials
from lfopt.lumigraph import Backend
from lfopt.lumigraph.own_depths import OwnDepth, resampled
from lfopt.scene import Mesh, View
from lfopt.stereo.posed_image import pixel_count

FEWEST_VIEWS = 4  # with fewer, an object has no back
VIEWS_KEPT, VERTICES_KEPT = 0.7, 0.4  # from one level to the next
COARSE_STEP = 1 / 4  # pixels to which a vertex is rounded; the rendering loses a few hundredths of a decibel at most
VIEW_BYTES, PLAN_BYTES = 500, 2500  # of JSON: for each view, and for all else
HOPED_LOSS = 1.01  # the factor on the error that is assumed of a level before it is measured; less measures more


class Plan(NamedTuple):
    """A level of each choice. The first, 0, keeps all."""

    views: int = 0
    proxy: int = 0
    own: int = 0


class Allocation:
    """The plans for a `scene` whose views are in the order of their worth."""

    def __init__(self, scene: Lumigraph, trials: Trials, encoder: Encoder, backend: Backend | None) -> None:
        self._scene, self._trials, self._encoder, self._backend = scene, trials, encoder, backend
        self._counts = _falling(len(scene.views), VIEWS_KEPT, FEWEST_VIEWS)
        self._vertices = _falling(len(scene.mesh.vertices), VERTICES_KEPT, FEWEST_VERTICES)
        self._owns = [scene.own, {name: _halved(own) for name, own in scene.own.items()}, {}] if scene.own else [{}]
        self.least = Plan(len(self._counts) - 1, len(self._vertices) - 1, len(self._owns) - 1)
        self.proxy, self.own, self._mesh = cache(self._proxy), cache(self._own), cache(self._simplified)

    def views(self, level: int) -> Sequence[View]:
        return self._scene.views[: self._counts[level]]

    def _simplified(self, level: int) -> Mesh:
        finer = self._mesh(level - 1) if level else self._scene.mesh
        return simplified(finer, self._scene.views, self._vertices[level], self._backend)

    def _proxy(self, level: int) -> PackedMesh:
        return PackedMesh.of(in_spiral_order(self._mesh(level)), COARSE_STEP * self._scene.pixel_length)

    def _own(self, level: int) -> dict[str, PackedDepth]:
        return {name: PackedDepth.of(own) for name, own in self._owns[level].items()}

    def best(self, size: float) -> Plan:
        """The plan whose renderings have the least error at `size` bytes; the smallest, if none fits."""
        plans = [Plan(*levels) for levels in product(*(range(last + 1) for last in self.least))]
        photographs = {plan: self._photographs_error(plan, size) for plan in plans}
        if not (plans := [plan for plan in plans if math.isfinite(photographs[plan])]):
            return self.least
        losses = [[1.0] for _ in Plan._fields]

        def expected(plan: Plan) -> float:
            pairs = zip(losses, plan, strict=True)
            loss = math.prod(known[: at + 1][-1] * HOPED_LOSS ** max(at + 1 - len(known), 0) for known, at in pairs)
            return float(np.log(loss * self._trials.whole + self._trials.error_kept * photographs[plan]).mean())

        while True:
            best = min(plans, key=expected)
            unmeasured = [choice for choice, level in enumerate(best) if level >= len(losses[choice])]
            if not unmeasured:
                return best
            known = losses[unmeasured[0]]
            plan = Plan(**{Plan._fields[unmeasured[0]]: len(known)})
            loss = self._trials.loss(self.views(plan.views), self._mesh(plan.proxy), self._owns[plan.own])
            known.append(max(known[-1], loss))

    def _photographs_error(self, plan: Plan, size: float) -> float:
        """Their mean squared error in the bytes that a plan leaves; infinite if those are too few."""
        views, own = self.views(plan.views), self.own(plan.own)
        size -= PLAN_BYTES + sum(VIEW_BYTES + (len(own[view.name].content) if own else 0) for view in views)
        size -= self.proxy(0).size * self._vertices[plan.proxy] / self._vertices[0]
        return self._encoder.error_at(size / pixel_count(views))


def _falling(first: int, share: float, least: int) -> list[int]:
    series = [first]
    while series[-1] > least:
        series.append(max(int(share * series[-1]), least))
    return series


def _halved(own: OwnDepth) -> OwnDepth:
    """At half the size. A block keeps the one of its two middle levels that is nearer to the mesh."""
    rows, columns = (max(side // 2, 1) for side in own.levels.shape)
    levels = resampled(own.levels, (2 * rows, 2 * columns))
    blocks = np.sort(levels.reshape(rows, 2, columns, 2).swapaxes(1, 2).reshape(rows, columns, 4))
    return replace(own, levels=np.minimum(np.maximum(blocks[..., 1], 0), blocks[..., 2]))
