"""Ray-cast walks round one thing, which stands on a wooden floor beside a ball."""

from functools import cache, partial

import numpy as np

from lfopt.scene import LightField, View
from lfopt.synthetic.caster import cast_depth, cast_image
from lfopt.synthetic.materials import MARBLE, PAINT, PLAIN, PORCELAIN, WOOD
from lfopt.synthetic.rigs import orbit_rig
from lfopt.synthetic.scenes import FLOOR, WIDE, _ball, _solid, _standing
from lfopt.synthetic.solids import BOX, DISC, RING, SOLID

RADIUS, HEIGHT = 0.45, 1.4  # of the can
CUP_RADIUS, CUP_HEIGHT, STAVES = 0.55, 1.0, 24
BALL, BALL_RADIUS = np.array([1.25, FLOOR + 0.3, 0.0]), 0.3


def _cup(material, colours):
    turns = np.linspace(0, 2 * np.pi, STAVES, endpoint=False)
    stave = np.pi * CUP_RADIUS / STAVES + 0.015, CUP_HEIGHT / 2, 0.04
    wall = [
        _standing(BOX, CUP_RADIUS * np.sin(turn), CUP_RADIUS * np.cos(turn), stave, material, colours, np.degrees(turn))
        for turn in turns
    ]
    bottom = _standing(DISC, 0, 0, (CUP_RADIUS, 0.05, CUP_RADIUS), material, colours)
    return [*wall, bottom, _standing(RING, -CUP_RADIUS - 0.27, 0, (0.34, 0.34, 0.06), material, colours, lift=0.16)]


THINGS = {
    "can": [_standing(DISC, 0, 0, (RADIUS, HEIGHT / 2, RADIUS), PORCELAIN, "f0ece0 1c449c")],
    "plain can": [_standing(DISC, 0, 0, (RADIUS, HEIGHT / 2, RADIUS), PLAIN, "c03028 c03028")],
    "cup": _cup(MARBLE, "4c9c78 c8e8c0"),
    "plain cup": _cup(PLAIN, "e8e8f0 e8e8f0"),
}
SURROUNDINGS = [
    _solid(BOX, (0, FLOOR - 1, 0), (WIDE, 1, WIDE), WOOD, "c89660 74452a"),
    _ball(BALL[0], BALL[2], BALL_RADIUS, PAINT, "9068d0 f8c8d8"),
]


@cache
def walk(thing, size=128, views=18, elevation=30):
    solids = np.array([*THINGS[thing], *SURROUNDINGS], SOLID)
    cameras = orbit_rig(size, size, views, elevation)
    pictures = [cast_image(solids, camera, False) for camera in cameras]
    named = [View(f"view{index:02}", cameras[index], partial(np.copy, pictures[index])) for index in range(views)]
    return LightField(named, depth_range=(2.5, 20))


def true_mask(thing, camera):
    """The pixels in which nothing hides the thing."""
    alone, everything = (np.array(THINGS[thing] + others, SOLID) for others in ([], SURROUNDINGS))
    return cast_depth(alone, camera) < cast_depth(everything, camera) + 1e-3
