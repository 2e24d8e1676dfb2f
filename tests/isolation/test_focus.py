"""What `auto` takes for the subject in meshes that are made of blocks."""

import numpy as np
import pytest
import trimesh

from lfopt.isolation.focus import aimed_at
from lfopt.isolation.sightings import Sightings
from lfopt.scene import Mesh
from tests.meshing.shapes import joined
from tests.meshing.solid.objects import ring


def block(low, high):
    box = trimesh.creation.box(bounds=[low, high]).subdivide_to_size(0.25)
    return Mesh(box.vertices, box.faces)


FLOOR, CAMERAS = block((-5, -4, -0.1), (5, 4, 0)), ring((12,), arc=30, count=6)


def subject_of(*blocks):
    mesh = joined(*blocks, FLOOR)
    subject = aimed_at(Sightings.of(mesh, CAMERAS))
    return subject and mesh.with_faces(subject.faces).vertices


@pytest.mark.slow
def test_the_block_in_the_middle_is_taken_and_not_the_larger_one_beside_it():
    found = subject_of(block((-0.3, -0.3, 0), (0.3, 0.3, 0.9)), block((-0.5, 0.7, 0), (0.5, 1.6, 1.2)))
    np.testing.assert_allclose([found.min(0), found.max(0)], [(-0.3, -0.3, 0), (0.3, 0.3, 0.9)], atol=0.12)


def test_a_low_wall_across_the_pictures_is_no_subject():
    assert subject_of(block((-0.2, -3, 0), (0, 3, 0.6))) is None


def test_an_arch_round_the_middle_is_no_subject():
    posts = [block((0, side - 0.1, 0), (0.2, side + 0.1, 1.4)) for side in (-0.8, 0.8)]
    assert subject_of(*posts, block((0, -0.9, 1.2), (0.2, 0.9, 1.4))) is None
