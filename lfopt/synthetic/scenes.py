"""The scenes. Each is about 3 units wide, stands round the origin with y up, and is seen from +z."""

import math
from dataclasses import dataclass

import numpy as np

from lfopt.synthetic.materials import BOOK, MARBLE, PAINT, PATCHED_PAINT, PEEL, PORCELAIN, TERRAZZO, TILES, WOOD
from lfopt.synthetic.solids import BALL, BOX, DISC, GOURD, RING, SOLID, VASE, WAVES
from lfopt.synthetic.vectors import Vector

FLOOR = -0.6
WIDE = 30.0  # half the side of a wall or floor


@dataclass(frozen=True)
class Scene:
    """`objects` stand before a `backdrop`, or on a `stand` for cameras that go all round.

    `elevation` is the angle in degrees from which the cameras look down.
    """

    backdrop: tuple[tuple, ...]
    objects: tuple[tuple, ...] = ()
    stand: tuple[tuple, ...] = ()
    elevation: float = 0.0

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


def _plane(material: int) -> Scene:
    return Scene((_solid(BOX, (0, 0, -0.02), (WIDE, WIDE, 0.02), material, "f0c060 4090c8", yaw=-20, pitch=-10),))


_OAK = "c89660 74452a"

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
}
