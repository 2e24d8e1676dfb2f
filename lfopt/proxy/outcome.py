"""What a fit hands back, while it runs and when it ends."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lfopt.lumigraph import Blend
from lfopt.proxy.state import Checkpoint, Step
from lfopt.scene import Camera, LightField, Mesh
from lfopt.scene.plane import Plane
from lfopt.stereo.contours.body import Body


@dataclass(frozen=True)
class Progress:
    """Where a fit stands: `done` of at most `total` steps of the stage named `stage`.

    `mesh` (the best so far) and `checkpoint` are built on request, and are `None` until there is a start. Once
    LM has ended, there is only the `mesh`.
    `seconds_left` is an estimate for the whole run, once there is one. `preview` comes earlier than `mesh`, and builds
    a mesh to look at, if it can; `field` has the views that go with it.
    """

    stage: str
    done: int
    total: int
    cost: float | None = None
    mesh: Callable[[], Mesh] | None = None
    checkpoint: Callable[[], Checkpoint] | None = None
    seconds_left: float | None = None
    preview: Callable[[], Mesh | None] | None = None
    field: LightField | None = None


Observer = Callable[[Progress], None]
Callback = Callable[[Mesh, Step], object]
"""Sees the mesh after each step of LM. It stops the fit by returning `True`, or by raising `StopIteration`."""


@dataclass(frozen=True)
class Fit:
    """A finished fit.

    Attributes:
        mesh: The best mesh found.
        initial: The mesh that LM started from.
        flat: A plane that faces the reference view at the scene's depth.
        reference: The name of the reference view.
        targets: The names of the views whose pixels the objective scored.
        blend: The plain blend for this mesh.
        cost_before: The last round's photometric error at `initial`.
        cost_after: The same at `mesh`.
        stop: Why the fit ended.
        flipped_faces: How many faces LM turned over.
        cameras: The refined cameras by view name; empty unless they were refined.
        soft: Whether pictures use a soft blend with the same choices, which `Result` fits.
        zenith: The direction to it, if the views show a sky, which the mesh then leaves open.
        passers_by: By view name, a small mask that is true on what only a few photographs show.
        subject: If one object was isolated, the plane `up`·x = `level` that it stands on. `mesh` is then a solid.
    """

    mesh: Mesh
    initial: Mesh
    flat: Mesh
    reference: str
    targets: tuple[str, ...]
    blend: Blend
    cost_before: float
    cost_after: float
    stop: str
    history: tuple[Step, ...]
    flipped_faces: int = 0
    warnings: tuple[str, ...] = ()
    cameras: dict[str, Camera] = field(default_factory=dict)
    soft: bool = True
    zenith: tuple[float, ...] | None = None
    passers_by: dict[str, np.ndarray] = field(default_factory=dict)
    subject: Plane | None = None
    _bodies: tuple[Body, ...] = field(default=(), repr=False, kw_only=True)  # the round things that stereo found
