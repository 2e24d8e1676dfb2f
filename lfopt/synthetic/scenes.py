"""The scenes. Each stands round the origin with y up. All but the room are about 3 units wide, and seen from +z."""

import math
from dataclasses import dataclass

import numpy as np

from lfopt.synthetic.materials import (
    BANDED_PAINT,
    BOOK,
    MARBLE,
    PAINT,
    PATCHED_PAINT,
    PEEL,
    PLAIN,
    PORCELAIN,
    TERRAZZO,
    TILES,
    WOOD,
)
from lfopt.synthetic.solids import BALL, BOX, DISC, GOURD, RING, SOLID, VASE, WAVES
from lfopt.vectors import Vector

FLOOR = -0.6  # its height in scene units, which puts the objects round the origin
WIDE = 30.0  # half the side of a wall or floor, whose edges must stay out of every picture
ROOM_WIDTH, ROOM_HEIGHT, ROOM_DEPTH = 5.0, 2.5, 4.4  # scene units, which can be read as metres


@dataclass(frozen=True)
class Scene:
    """`objects` stand before a `backdrop`, or on a `stand` for cameras that go all round.

    `elevation` and `orbit_elevation` are the angles in degrees from which the cameras look down. The backdrop of an
    `enclosed` scene surrounds the cameras.
    """

    backdrop: tuple[tuple, ...]
    objects: tuple[tuple, ...] = ()
    stand: tuple[tuple, ...] = ()
    elevation: float = 0.0
    orbit_elevation: float = 28.0
    enclosed: bool = False

    def solids(self, all_round: bool) -> np.ndarray:
        """The records that the ray caster reads."""
        return np.array([*self.objects, *(self.stand if all_round else self.backdrop)], SOLID)


def _solid(
    shape: int, centre: Vector, size: Vector, material: int, colours: str, yaw: float = 0.0, pitch: float = 0.0
) -> tuple:
    """One record. `colours` is two sRGB colours in hexadecimal, and angles are in degrees."""
    cos_yaw, sin_yaw = math.cos(math.radians(yaw)), math.sin(math.radians(yaw))
    cos_pitch, sin_pitch = math.cos(math.radians(pitch)), math.sin(math.radians(pitch))
    about_y = np.array([[cos_yaw, 0, -sin_yaw], [0, 1, 0], [sin_yaw, 0, cos_yaw]])
    about_x = np.array([[1, 0, 0], [0, cos_pitch, sin_pitch], [0, -sin_pitch, cos_pitch]])
    linear = (np.frombuffer(bytes.fromhex(colours), np.uint8).reshape(2, 3) / 255) ** 2.2
    radius = size[0] if shape in (BALL, RING) else math.hypot(*size)
    return shape, material, centre, size, radius, about_x @ about_y, linear


def _standing(
    shape: int, x: float, z: float, size: Vector, material: int, colours: str, yaw: float = 0.0, lift: float = 0.0
) -> tuple:
    return _solid(shape, (x, FLOOR + lift + size[1], z), size, material, colours, yaw)


def _ball(x: float, z: float, radius: float, material: int, colours: str, lift: float = 0.0) -> tuple:
    return _solid(BALL, (x, FLOOR + lift + radius, z), (radius,) * 3, material, colours, 70 * x, 15)


def _plane(material: int, yaw: float = -20) -> Scene:
    return Scene((_solid(BOX, (0, 0, -0.02), (WIDE, WIDE, 0.02), material, "f0c060 4090c8", yaw, pitch=-10),))


def _bar(x: float, z: float, width: float, colours: str, pitch: float) -> tuple:
    """A square bar that leans sideways by `pitch`, so that its edges do not follow the pixels."""
    return _solid(BOX, (x, 0, z), (width / 2, 3, width / 2), PAINT, colours, 90, pitch)


def _wall(yaw: float, distance: float, material: int, colours: str) -> tuple:
    """A wall that faces the origin. At a `yaw` of 0 it lies towards −z."""
    x, z = (-(distance + 0.5) * turn(math.radians(yaw)) for turn in (math.sin, math.cos))
    return _solid(BOX, (x, 0, z), (WIDE, WIDE, 0.5), material, colours, yaw)


_OAK = "c89660 74452a"
_PAINTED_WALL = _wall(0, 0.9, PAINT, "4888c8 e8e0d0")
_PLAIN_FLOOR = _solid(BOX, (0, FLOOR - 1, 0), (WIDE, 1, WIDE), PLAIN, "b8b4ac b8b4ac")

_ROOM = Scene(
    objects=(
        _standing(BOX, -0.6, -1.7, (0.8, 0.04, 0.42), WOOD, _OAK, lift=0.68),  # a table on two trestles
        _standing(BOX, -1.25, -1.7, (0.05, 0.34, 0.36), MARBLE, "806048 d8c0a0"),
        _standing(BOX, 0.05, -1.7, (0.05, 0.34, 0.36), MARBLE, "806048 d8c0a0"),
        _standing(VASE, -0.85, -1.7, (0.2, 0.33, 0.2), PORCELAIN, "f0ece0 1c449c", lift=0.76),
        _standing(BOX, 2.2, -0.9, (0.3, 0.8, 0.55), PAINT, "f07048 f8e0a0"),  # a cupboard
        _standing(BOX, -1.85, 1.3, (0.4, 0.3, 0.55), TERRAZZO, "ece4d4 205868", 15),  # a chest
        _ball(1.3, 1.55, 0.38, PAINT, "58b078 f0f0b0"),
        _solid(BOX, (0.8, 0.85, -ROOM_DEPTH / 2), (0.45, 0.35, 0.03), PAINT, "9068d0 f8c8d8"),  # three pictures
        _solid(BOX, (-ROOM_WIDTH / 2, 0.8, -0.1), (0.03, 0.4, 0.6), PAINT, "f0c060 4090c8"),
        _solid(BOX, (ROOM_WIDTH / 2, 0.75, 0.9), (0.03, 0.35, 0.4), MARBLE, "4c9c78 c8e8c0"),
    ),
    backdrop=(
        _solid(BOX, (0, FLOOR - 1, 0), (WIDE, 1, WIDE), WOOD, _OAK),
        _solid(BOX, (0, FLOOR + ROOM_HEIGHT + 1, 0), (WIDE, 1, WIDE), PLAIN, "ffffff ffffff"),
        _wall(0, ROOM_DEPTH / 2, PLAIN, "f4f0e4 f4f0e4"),
        _wall(90, ROOM_WIDTH / 2, PLAIN, "e4e8e4 e4e8e4"),
        _wall(180, ROOM_DEPTH / 2, TILES, "58a8b0 4880a8"),
        _wall(270, ROOM_WIDTH / 2, PLAIN, "e8dcd0 e8dcd0"),
    ),
    enclosed=True,
)

SCENES = {
    "still-life": Scene(
        objects=(
            _standing(VASE, -0.42, -0.3, (0.43, 0.72, 0.43), PORCELAIN, "f0ece0 1c449c"),
            _standing(GOURD, 0.22, 0.5, (0.42, 0.36, 0.42), PEEL, "e87018 f8b848", 20, lift=-0.035),
            _standing(BOX, 0.8, -0.3, (0.46, 0.075, 0.32), BOOK, "8c2430 e8c070", -22),
            _standing(BOX, 0.8, -0.32, (0.4, 0.06, 0.28), BOOK, "2c6048 e8c070", -6, lift=0.15),
            _standing(RING, 0.78, -0.32, (0.37, 0.37, 0.125), MARBLE, "4c9c78 c8e8c0", -24, lift=0.27),
            _ball(-0.92, 0.4, 0.26, TERRAZZO, "ece4d4 205868"),
            _ball(-0.4, 0.95, 0.16, PEEL, "b81c20 e8b040"),
            _ball(0.86, 0.72, 0.17, PEEL, "78a028 d8d860"),
        ),
        backdrop=(
            _solid(BOX, (0, FLOOR - 1, 0), (WIDE, 1, WIDE), WOOD, _OAK),
            _solid(BOX, (0.1, FLOOR, -2.1), (WIDE, WIDE, 1), TILES, "2c747c 1c506c"),
        ),
        stand=(_solid(DISC, (0, FLOOR - 0.05, 0), (1.4, 0.05, 1.4), WOOD, _OAK),),
        elevation=15,
    ),
    "spheres": Scene(
        objects=(
            _ball(-0.5, 0.0, 0.58, PAINT, "f07048 f8e0a0"),
            _ball(0.6, -0.25, 0.48, PAINT, "58b078 f0f0b0"),
            _ball(0.25, 0.65, 0.3, PAINT, "9068d0 f8c8d8"),
        ),
        backdrop=(_solid(BOX, (0, 0, -1.9), (WIDE, WIDE, 1), PAINT, "4888c8 e8e0d0"),),
        stand=(_solid(DISC, (0, FLOOR - 0.05, 0), (1.3, 0.05, 1.3), PAINT, "4888c8 e8e0d0"),),
    ),
    "relief": Scene((_solid(WAVES, (0, 0, 0), (WIDE, WIDE, 0.35), PAINT, "e88858 68b8b0"),)),
    "plane": _plane(PAINT),
    "patch": _plane(PATCHED_PAINT),
    "plain-wall": _plane(BANDED_PAINT, yaw=-35),
    "edge": Scene((_solid(BOX, (-3, 0, 0.5), (0.03, WIDE, 3), PAINT, "f07048 f8e0a0", 90, 8), _PAINTED_WALL)),
    "bars": Scene(
        (
            _bar(-0.8, 0.4, 0.16, "f07048 f8e0a0", 5),
            _bar(-0.25, 0.2, 0.1, "58b078 f0f0b0", -7),
            _bar(0.3, 0.5, 0.06, "d04868 f8c8d8", 4),
            _bar(0.8, 0.3, 0.04, "f0c060 a06020", -9),
            _PAINTED_WALL,
        )
    ),
    "plain-floor": Scene(
        objects=(
            _standing(VASE, -0.3, -0.15, (0.48, 0.8, 0.48), PORCELAIN, "f0ece0 1c449c"),
            _standing(BOX, 0.6, 0.3, (0.3, 0.3, 0.3), PAINT, "f07048 f8e0a0", 25),
        ),
        backdrop=(_PLAIN_FLOOR,),
        stand=(_PLAIN_FLOOR,),
        elevation=45,
        orbit_elevation=45,  # steep enough that the floor fills the picture
    ),
    "room": _ROOM,
}
