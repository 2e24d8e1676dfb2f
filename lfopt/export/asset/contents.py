"""What an asset holds, apart from its textured mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lfopt.export.arrangement import Arrangement
from lfopt.export.placement import UNMOVED, Placement
from lfopt.lumigraph import Backend, Blend, Renderer, SoftBlend
from lfopt.lumigraph.own_depths import OwnDepths
from lfopt.scene import Camera, Mesh, View


@dataclass(frozen=True, eq=False)
class Lumigraph:
    """All that the renderer needs, and how to move about in the scene.

    Attributes:
        views: Those that may be blended.
        background: The grey level that cut-outs are laid on.
        own: The views' own depths, which go with `mesh`.
        start: The camera that a viewer opens with.
        cameras: Further places to stand at, by name. They have no photographs.
        meshes: Further proxies, by name.
        from_data_set: What took the data set's frame to this one.
        run: The fingerprint of the run that it comes from.
    """

    views: Sequence[View]
    mesh: Mesh
    blend: Blend
    arrangement: Arrangement
    start: Camera
    background: int | None = None
    own: OwnDepths = field(default_factory=dict)
    cameras: Mapping[str, Camera] = field(default_factory=dict)
    meshes: Mapping[str, Mesh] = field(default_factory=dict)
    from_data_set: Placement = UNMOVED
    run: str | None = None

    @property
    def is_cut_out(self) -> bool:
        """Whether the photographs' alpha is the object's."""
        return self.background is not None or (isinstance(self.blend, SoftBlend) and self.blend.cutouts)

    @property
    def pixel_length(self) -> float:
        """The length that a pixel typically spans on the mesh."""
        return self.arrangement.distance / float(np.median([view.camera.focal for view in self.views]))

    def renderer(self, backend: Backend | None = None) -> Renderer:
        return Renderer(self.views, self.mesh, self.blend, backend, self.background, self.own)

    def moved(self, move: Placement) -> "Lumigraph":
        """The same pictures in another frame."""
        blend, old = self.blend, self.arrangement
        if isinstance(blend, SoftBlend) and blend.zenith:
            blend = replace(blend, zenith=tuple((move.axes @ blend.zenith).tolist()))
        hub = None if old.hub is None else move.points(old.hub)
        return replace(
            self,
            views=[replace(view, camera=move.camera(view.camera)) for view in self.views],
            mesh=move.mesh(self.mesh),
            blend=blend,
            arrangement=replace(old, up=move.axes @ old.up, distance=move.scale * old.distance, hub=hub),
            start=move.camera(self.start),
            own={name: replace(own, step=own.step / move.scale) for name, own in self.own.items()},
            cameras={name: move.camera(camera) for name, camera in self.cameras.items()},
            meshes={name: move.mesh(mesh) for name, mesh in self.meshes.items()},
            from_data_set=move.after(self.from_data_set),
        )
