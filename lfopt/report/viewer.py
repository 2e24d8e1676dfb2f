"""What the report's live viewer shows: an asset, as on the web, but with every stage's mesh and every camera."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lfopt.export.arrangement import find_arrangement
from lfopt.export.asset.contents import Lumigraph
from lfopt.export.asset.packing import Limits, pack
from lfopt.formats.mesh_encoding import fingerprint
from lfopt.formats.text import in_natural_order
from lfopt.lumigraph import Backend, Blend
from lfopt.lumigraph.own_depths import OwnDepths
from lfopt.report.embedding import as_base64
from lfopt.report.site import MOST_BLENDED, module_text
from lfopt.scene import Camera, Mesh, View

LONGEST_SIDE = 1280  # pixels of a photograph; as large as the page's other pictures
PIXEL_BUDGET = 22_000_000  # holds a 9 × 9 grid of 512²
MOST_PHOTOS = 128  # each is decoded when the page opens
MOST_FACES = 400_000  # a larger mesh is simplified, to bound the page's size and the time of a frame


@dataclass(frozen=True, eq=False)
class ViewerScene:
    """A light field and its proxies.

    Attributes:
        views: Every view. The viewer can stand at each.
        held_out: The names of the views whose photographs stay out of the viewer.
        reference: The name of the view whose depth sets the scale.
        meshes: The proxies by stage, `after` among them.
        background: The grey level that a soft blend lays cut-outs on.
        own: The views' own depths, which go with the mesh `after`.
    """

    views: Sequence[View]
    held_out: Sequence[str]
    reference: str
    meshes: Mapping[str, Mesh]
    blend: Blend
    background: int | None = None
    own: OwnDepths | None = None

    def camera(self, name: str) -> Camera:
        return next(view.camera for view in self.views if view.name == name)


@dataclass(frozen=True)
class Viewer:
    """What viewer.html needs.

    Attributes:
        asset: The GLB, in base 64.
        module: The text of lfopt.js.
        names: Of all views, in the order to offer them in.
        start: The name of the view that it opens with.
        reductions: A sentence on each thing that was reduced to fit.
    """

    asset: str
    module: str
    names: Sequence[str]
    start: str
    reductions: Sequence[str]


def make_viewer(scene: ViewerScene, start: str, budget: int, backend: Backend | None = None) -> Viewer:
    """With an asset of at most `budget` characters, if any is that small."""
    proxy = scene.meshes["after"]
    lumigraph = Lumigraph(
        views=[view for view in scene.views if view.name not in scene.held_out],
        mesh=proxy,
        blend=scene.blend,
        arrangement=find_arrangement([view.camera for view in scene.views], scene.camera(scene.reference), proxy),
        start=scene.camera(start),
        background=scene.background,
        own=scene.own or {},
        cameras={name: scene.camera(name) for name in scene.held_out},
        meshes={stage: mesh for stage, mesh in scene.meshes.items() if stage != "after"},
        run=fingerprint(proxy),
    )
    limits = Limits(budget * 3 // 4, MOST_PHOTOS, LONGEST_SIDE, PIXEL_BUDGET, MOST_FACES, quick=True)
    asset = pack(lumigraph, limits, every_camera=True, backend=backend)
    notes = list(asset.notes)
    if scene.blend.sources > MOST_BLENDED:
        notes.append(f"It blends {MOST_BLENDED} views at a time, where the run blends {scene.blend.sources}.")
    names = in_natural_order(view.name for view in scene.views)
    return Viewer(as_base64(asset.content), module_text(), names, start, notes)
