"""A field on a grid that is negative in an object: the signed distance to what was seen, and elsewhere a guess."""

from dataclasses import dataclass

import numpy as np

from lfopt.errors import InputError
from lfopt.meshing.solid.cleaning import cleaned
from lfopt.meshing.solid.distance import Surface
from lfopt.meshing.solid.filling import WIDTH, guessed_body
from lfopt.meshing.solid.grid import Grid, on_halved_grid
from lfopt.meshing.solid.smoothing import smooth_field
from lfopt.meshing.solid.standing import face_areas
from lfopt.meshing.solid.visibility import FreeSpace

SCOUTING_NODES = 40  # along the object's longest side, in the grid that finds how far its back reaches
SQUARES_A_VERTEX, LEAST_SQUARES = 2.5, 20_000  # of the grid, that the seen surface covers
MOST_NODES = 10_000_000  # bounds the time and the memory
MARGIN = 3  # coarse nodes round the body
EXACT, GUESSED = 1.5, 3.0  # nodes from the surface: up to which the field is the distance, and from which the guess
ALLOWANCE = 0.05  # nodes outwards: a contour that is too tight cuts the picture, while a loose one shows what is behind
LEAST_THICKNESS = 1.3  # nodes; a thinner wall could pass between them


@dataclass(frozen=True, eq=False)
class Field:
    """The `values` at the nodes of a `grid`, in nodes, and the share of each that the seen surface gives."""

    grid: Grid
    values: np.ndarray
    trust: np.ndarray


def field_of(surface: Surface, free: FreeSpace, reach: float, vertices: float) -> Field:
    """Fine enough for so many `vertices`. A border within `reach` of the floor, z = 0, is taken down to it."""
    coarse = _grid_for(surface, free, reach, vertices)
    band, empty = surface.band(coarse, WIDTH), free.on(coarse)
    values = on_halved_grid(2 * smooth_field(guessed_body(band, empty, reach / coarse.spacing), band, empty))
    band = surface.band(coarse.halved(), GUESSED, LEAST_THICKNESS)
    trust = ((GUESSED - band.distance) / (GUESSED - EXACT)).clip(0, 1) * (1 - band.beyond / EXACT).clip(0, 1)
    values += trust * (band.signed - values)
    values = cleaned(values - np.float32(ALLOWANCE))
    layers = np.flatnonzero((values < 0).any((0, 1)))
    if not len(layers):
        raise InputError("The mesh encloses nothing above the floor, so there is no object to close.")
    # If only a crumb reached the floor, the grid rises to the solid.
    fine, values, trust = coarse.halved(), values[..., layers[0] :], trust[..., layers[0] :]
    return Field(Grid(fine.points(np.array([0, 0, layers[0]])), fine.spacing, values.shape), values, trust)


def _grid_for(surface: Surface, free: FreeSpace, reach: float, vertices: float) -> Grid:
    """A grid round the whole body, which once halved is fine enough."""
    low, high = surface.mesh.vertices.min(0), surface.mesh.vertices.max(0)
    low[2], room = 0, (high - low)[:2].max() * np.array([1, 1, 0])
    spacing = (high - low).max() / SCOUTING_NODES
    scout = Grid.around(low - room, high + room, spacing, MARGIN)
    body = scout.points(np.argwhere(guessed_body(surface.band(scout, WIDTH), free.on(scout), reach / spacing)))
    low[:2], high = np.vstack([low, body - spacing]).min(0)[:2], np.vstack([high, body + spacing]).max(0)
    fine = np.sqrt(face_areas(surface.mesh).sum() / max(SQUARES_A_VERTEX * vertices, LEAST_SQUARES))
    return Grid.around(low, high, 2 * max(fine, np.cbrt(np.prod(high - low + spacing) / MOST_NODES)), MARGIN)
