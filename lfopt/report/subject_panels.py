"""The report's pictures of an isolated object: its cut over the photographs, and its solid from all sides."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lfopt.export.stills import shrunk
from lfopt.isolation.cut import Cut
from lfopt.lumigraph import Backend, rasterize
from lfopt.report import pictures
from lfopt.report.embedding import picture_uris
from lfopt.report.templates import Panel
from lfopt.scene import Camera, Mesh, View
from lfopt.scene.arrays import unit
from lfopt.scene.plane import Plane
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

SHOWN_CUTS = 12  # views; the run folder has the masks of all
SIDE, BUDGET = 480, 800_000  # pixels of a picture, and characters of each of the two sets
DIMMED = 0.45  # of the surroundings' brightness
STAND_OFF = 4  # of the solid's radius, from its middle to the camera


@dataclass(frozen=True, eq=False)
class SubjectContent:
    """The solid stands on `base`, and the cameras saw the faces in `seen` [F]."""

    cut: Cut
    base: Plane
    seen: np.ndarray


def cut_panels(cut: Cut) -> list[Panel]:
    views = [view for view in cut.scene.views if view.name in cut.masks]
    shown = [views[index] for index in sorted(farthest_views([view.camera for view in views], [0], SHOWN_CUTS))]

    def outlined(view: View) -> np.ndarray:
        mask = cut.masks[view.name]
        photo = shrunk(pictures.on_black(view.rgba()[mask.window]), SIDE)
        inside = mask.matte(*photo.shape[1::-1]) > 0.5
        picture = np.where(inside[..., None], photo, DIMMED * photo).astype(np.uint8)
        picture[ndimage.maximum_filter(inside, 3) & ~inside] = pictures.MARK
        return picture

    uris = picture_uris(thread_map(outlined, shown), SIDE, BUDGET)
    return [Panel(view.name, uri) for view, uri in zip(shown, uris, strict=True)]


def side_panels(mesh: Mesh, subject: SubjectContent, front: Camera, backend: Backend | None) -> list[Panel]:
    up, middle = subject.base.up, (mesh.vertices.min(0) + mesh.vertices.max(0)) / 2
    right = unit(np.cross(up, 1e-3 * front.R[1] - front.forward))
    ahead = np.cross(right, up)
    sides = {"Front": ahead, "Right": right, "Back": -ahead, "Left": -right}
    ways = {name: (way, -up) for name, way in sides.items()} | {"Top": (up, ahead), "Bottom": (-up, -ahead)}
    distance = STAND_OFF * np.linalg.norm(mesh.vertices - middle, axis=1).max()
    focal = np.sqrt(STAND_OFF**2 - 1) * SIDE / 2
    K = np.array([[focal, 0, SIDE / 2], [0, focal, SIDE / 2], [0, 0, 1]])

    def marked(way: np.ndarray, down: np.ndarray) -> np.ndarray:
        camera = Camera.looking_at(middle + distance * way, middle, down, K, SIDE, SIDE)
        clay = pictures.shaded_picture(mesh, camera, backend)
        unseen = np.append(~subject.seen, False)[rasterize(mesh, camera, backend).triangle]
        return np.where(unseen[..., None], clay * np.divide(pictures.MARK, 255), clay).astype(np.uint8)

    uris = picture_uris([marked(*each) for each in ways.values()], SIDE, BUDGET)
    return [Panel(name, uri) for name, uri in zip(ways, uris, strict=True)]
