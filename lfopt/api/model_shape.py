"""A model's geometry: closed if need be, stood upright, and brought to its size."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from lfopt.api.model_options import Distance, ModelOptions
from lfopt.api.staging import Run, arrangement_of, base_of, is_in_metres, is_of_one_object, photographs_of, reference_of
from lfopt.errors import InputError
from lfopt.export.arrangement import Arrangement, front_view
from lfopt.export.camera_paths import stood_upright
from lfopt.export.framing import Motif, framed
from lfopt.export.picking import point_on_base, point_on_mesh
from lfopt.export.placement import UNMOVED, Z_UP, Placement, facing, squared_up, tipped
from lfopt.formats.mesh_encoding import SourceRun, Viewpoint, fingerprint, fits_single_precision
from lfopt.formats.print_files import PRINT_SUFFIXES
from lfopt.formats.shown_pixels import named_view, view_pixel
from lfopt.meshing.solid.closing import solid_of
from lfopt.scene import Camera, Mesh, View
from lfopt.scene.plane import Plane

log = logging.getLogger(__name__)

METRE = 1000  # millimetres
USUAL_PRINT = 100  # millimetres along the longest side, if nothing tells the size; nearly every printer takes it
FLAT = 1e-6  # of a model's longest side; a lesser height is rounding
SHORT_PICK = 50  # pixels of the view; over fewer, a pixel's error changes the size by more than 2 %


@dataclass(frozen=True, eq=False)
class ModelShape:
    """`in_world` is the mesh that the cameras see; `mesh` and `viewpoint` are in the file's frame and units."""

    in_world: Mesh
    mesh: Mesh
    viewpoint: Viewpoint
    description: str
    placement: Placement = UNMOVED

    def source(self, run: Run) -> SourceRun:
        return SourceRun(fingerprint(run.mesh), self.placement.matrix)


def model_shape(run: Run, suffix: str, options: ModelOptions) -> ModelShape:
    """The geometry of a file that ends in `suffix`."""
    views, is_print = run.field.views, suffix in PRINT_SUFFIXES
    front = (front_view(views, reference_of(run)) if options.view is None else run.field.view(options.view)).camera
    arrangement, base = arrangement_of(run), base_of(run)
    mesh, is_solid = run.initial if options.before else run.mesh, base is not None and not options.before
    if (options.closed or is_print) and not is_solid:
        _check_closable(run, suffix)
        solid = solid_of(mesh, run.fitted_views, base.up if base else arrangement.up, base.level if base else None)
        mesh, base, is_solid = solid.mesh, Plane(solid.up, solid.level), True
        arrangement = arrangement.levelled_by(base)
    front = stood_upright(front, arrangement.up)
    viewpoint, kind = arrangement.viewpoint(front), "a solid, " if is_solid else ""
    if options.coordinates == "dataset":
        if is_print and not fits_single_precision(mesh.vertices):
            raise InputError(f"The mesh lies too far from its origin for a {suffix}. Leave out `coordinates=...`.")
        return ModelShape(mesh, mesh, viewpoint, f"{kind}in the data set's frame and units")

    placement = Placement(arrangement.upright_axes(front), arrangement.pivot(front))
    if base:
        axes = placement.axes if options.view is not None else _squared(mesh, placement.axes, arrangement, base)
        placement, viewpoint = Placement.standing(mesh, axes), _showing(mesh, front, arrangement.up)
    extents = np.ptp(placement.mesh(mesh).vertices, axis=0)
    millimetres = _millimetres_per_unit(run, options, extents, base)
    if is_print and millimetres is None:
        millimetres = USUAL_PRINT / extents.max()
        log.info(
            "The data set's units are unknown, so the longest side is made %d mm. "
            "To choose the size, give `height=...` or `distance=...`.",
            USUAL_PRINT,
        )
    if is_print and base:
        placement = Placement.standing(mesh, tipped(placement.axes, base.up))
        placement = replace(placement, axes=Z_UP @ placement.axes)
        kind = "a solid that lies on its back; upright, " if arrangement.is_wall(base) else kind
    if millimetres is not None:
        placement = replace(placement, scale=millimetres if is_print else millimetres / METRE)
    description = kind + _size(extents, millimetres)
    return ModelShape(mesh, placement.mesh(mesh), placement.viewpoint(viewpoint), description, placement)


def _squared(mesh: Mesh, axes: np.ndarray, arrangement: Arrangement, base: Plane) -> np.ndarray:
    return facing(axes, base.up) if arrangement.is_wall(base) else squared_up(mesh, axes)


def _showing(mesh: Mesh, front: Camera, up: np.ndarray) -> Viewpoint:
    motif = Motif.of_object(mesh)
    (camera,) = framed([front], motif, up)
    return Viewpoint(camera, up, float(camera.project(motif.middle(up))[1]))


def _check_closable(run: Run, suffix: str) -> None:
    if not is_of_one_object(run):
        asked, open_model = "`closed=True` makes a solid", "leave that out"
        if suffix in PRINT_SUFFIXES:
            asked, open_model = f"A {suffix} holds a solid", "write a .glb, .obj or .ply"
        raise InputError(
            f"{asked}, but this run is of a whole scene. Fit the object alone, with `isolate='auto'` or with masks. "
            f"For the scene as an open surface, {open_model}."
        )


def _millimetres_per_unit(run: Run, options: ModelOptions, extents: np.ndarray, base: Plane | None) -> float | None:
    """How long one of the data set's units is, if anything tells. The model's `extents` have y up."""
    if options.height is not None:
        if extents[1] <= FLAT * extents.max():
            raise InputError("The model is flat, and has no height. Give its size with `distance=...`.")
        return options.height / float(extents[1])
    if options.distance is None:
        return METRE if is_in_metres(run.field) else None
    distance = Distance(*options.distance)
    view = named_view(photographs_of(run), distance.view)
    one = _picked(view, distance.x1, distance.y1, run.mesh, base)
    other = _picked(view, distance.x2, distance.y2, run.mesh, base)
    if np.linalg.norm(view.camera.project(one)[0] - view.camera.project(other)[0]) < SHORT_PICK:
        log.warning("The two pixels of `distance=...` lie close together, so the size is rough. Pick a longer one.")
    return distance.millimetres / float(np.linalg.norm(one - other))


def _picked(view: View, x: float, y: float, mesh: Mesh, base: Plane | None) -> np.ndarray:
    pixel = view_pixel(view, x, y)
    point, surface = point_on_mesh(mesh, view.camera, pixel), "the mesh"
    if point is None and base:
        point, surface = point_on_base(base, mesh, view.camera, pixel), "the plane that the object stands on"
    if point is None:
        where = "on the object, or beside it on what it stands on" if base else "that the mesh covers"
        raise InputError(f"The run has no surface at the pixel {x:g} {y:g} of {view.name}. Pick a point {where}.")
    log.info("The pixel %g %g of %s is taken to lie on %s.", x, y, view.name, surface)
    return point


def _size(extents: np.ndarray, millimetres: float | None) -> str:
    lengths = extents * (millimetres or 1)
    width, height, depth = (f"{length:,.1f}" if length >= 10 else f"{length:.3g}" for length in lengths)
    if millimetres is None:
        return f"{width} wide, {depth} deep and {height} high in the data set's units"
    return f"{width} mm wide, {depth} mm deep and {height} mm high"
