"""Cameras whose pose and focal length are torch tensors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfopt.errors import InputError
from lfopt.lumigraph.torch.transforms import discrete
from lfopt.scene import Camera

SMALL_ANGLE = 1e-4  # radians; below it, two terms of the series for a rotation are exact in float64


def check_tensor(name: str, tensor: Tensor, *shapes: tuple[int, ...], positive: bool = False) -> None:
    """Refuses all but finite float32 or float64 numbers in one of the shapes."""
    if not isinstance(tensor, Tensor):
        raise InputError(f"{name} must be a torch tensor, not {type(tensor).__name__}. Use torch.tensor.")
    if tensor.shape not in shapes or tensor.dtype not in (torch.float32, torch.float64):
        raise InputError(
            f"{name} must be float32 or float64 of shape {' or '.join(map(str, shapes))}, "
            f"not {tensor.dtype} {tuple(tensor.shape)}."
        )
    if tensor.is_meta:
        raise InputError(f"{name} is on the device meta, which holds no numbers. Make it on the CPU or a GPU.")

    def check_values(values: Tensor) -> tuple[()]:
        if not values.isfinite().all():
            raise InputError(f"There is NaN or infinity in {name}. If an optimiser made it, lower its step size.")
        if positive and not (values > 0).all():
            raise InputError(f"{name} must be positive. If an optimiser made it, lower its step size.")
        return ()

    discrete(check_values, tensor)


@dataclass(frozen=True, eq=False)
class DifferentiableCamera:
    """A camera with corrections that are torch tensors, for `DifferentiableRenderer`. It needs the extra `torch`.

    The corrections are in the camera's own axes (x right, y down, z forward), so they stay small and precise wherever
    the scene lies. The tensors are read at each rendering, so an optimiser may change them in place.

    Attributes:
        camera: The camera before the corrections.
        rotation: Turns it about its centre: the axis times the angle in radians, [3].
        translation: Moves its centre, in world units, [3].
        focal: Replaces the focal length, in pixels. One number is the mean of fx and fy, and keeps their ratio.
            Two are fx and fy.
    """

    camera: Camera
    rotation: Tensor | None = None
    translation: Tensor | None = None
    focal: Tensor | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.camera, Camera):
            raise InputError(f"camera must be an lfopt.Camera, not {type(self.camera).__name__}.")
        _corrections(self)

    def detach(self) -> Camera:
        """The corrected camera as it stands now, with no tensors."""
        K, turn, translation = (each.detach().numpy() for each in _corrections(self))
        return replace(self.camera, K=K, R=turn.T @ self.camera.R, t=turn.T @ (self.camera.t - translation))


def _host(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, np.float64))


def _rotation_matrix(vector: Tensor) -> Tensor:
    """Rodrigues' formula, with derivatives that hold at zero too."""
    identity, squared = _host(np.eye(3)), vector.square().sum()
    cross = torch.linalg.cross(identity, vector[None])
    small = squared < SMALL_ANGLE**2
    angle = torch.where(small, 1, squared).sqrt()
    first = torch.where(small, 1 - squared / 6, angle.sin() / angle)
    second = torch.where(small, 0.5 - squared / 24, 2 * ((angle / 2).sin() / angle).square())
    return identity + first * cross + second * cross @ cross


def _corrections(given: DifferentiableCamera) -> tuple[Tensor, Tensor, Tensor]:
    """K, the rotation as a matrix, and the translation. They are checked, and float64 on the host."""
    K, turn, translation = _host(given.camera.K), _host(np.eye(3)), _host(np.zeros(3))
    if given.rotation is not None:
        check_tensor("rotation", given.rotation, (3,))
        turn = _rotation_matrix(given.rotation.cpu().double())
    if given.translation is not None:
        check_tensor("translation", given.translation, (3,))
        translation = given.translation.cpu().double()
    if given.focal is not None:
        check_tensor("focal", given.focal, (), (1,), (2,), positive=True)
        before = K.diagonal()[:2] if given.focal.numel() == 2 else given.camera.focal
        K = K * torch.cat([(given.focal.cpu().double() / before).expand(2), K[2, 2:]])
    return K, turn, translation


class Pose(NamedTuple):
    """Either kind of camera as float64 tensors on the host.

    Attributes:
        camera: The camera before any correction, which gives the image's size.
        K, R: As in `Camera`, but corrected.
        moved: How far the corrections move the centre in the world; `None` for a plain camera.
    """

    camera: Camera
    K: Tensor
    R: Tensor
    moved: Tensor | None

    @classmethod
    def of(cls, name: str, given: Camera | DifferentiableCamera) -> "Pose":
        """`name` is the argument that it came as."""
        if isinstance(given, Camera):
            return cls(given, _host(given.K), _host(given.R), None)
        if not isinstance(given, DifferentiableCamera):
            raise InputError(f"{name} must be a Camera or a DifferentiableCamera, not {type(given).__name__}.")
        try:
            K, turn, translation = _corrections(given)
        except InputError as error:
            raise InputError(f"In {name}: {error}") from None
        R = _host(given.camera.R)
        return cls(given.camera, K, turn.T @ R, translation @ R)

    def project(self, vertices: Tensor) -> Tensor:
        """Homogeneous pixel coordinates [V, 3], with the dtype and device of `vertices`."""
        centre = _host(np.linalg.solve(self.camera.R, -self.camera.t))
        rounded = centre.to(vertices.dtype)
        relative = vertices - rounded.to(vertices.device)
        if self.moved is not None:  # apart from the centre, whose rounding would swallow a small move
            relative = relative - (centre - rounded + self.moved).to(vertices.dtype).to(vertices.device)
        # Not a matrix product, which autocast and TF32 would round to three digits.
        return (relative[:, None] * (self.K @ self.R).to(vertices.dtype).to(vertices.device)).sum(2)

    def to_ray(self) -> Tensor:
        """The first six numbers of the inverse K."""
        return torch.linalg.inv(self.K)[:2].flatten()


def pose_table(target: Pose, sources: Sequence[Pose]) -> Tensor:
    """`weights.source_table`, differentiable in the poses."""
    poses, still = [target, *sources], _host(np.zeros(3))
    moved = torch.stack([still if pose.moved is None else pose.moved for pose in poses])
    offset = _host(np.array([pose.camera.centre - target.camera.centre for pose in sources])) + (moved[1:] - moved[0])
    K = torch.stack([pose.K for pose in poses])
    to_pixels, focal = K[1:] @ torch.stack([pose.R for pose in sources]), (K[:, 0, 0] + K[:, 1, 1])[:, None] / 2
    size = _host(np.array([(pose.camera.width, pose.camera.height) for pose in sources]))
    geometry = (to_pixels @ target.R.T).flatten(1), -(to_pixels * offset[:, None]).sum(2), offset @ target.R.T
    scales = focal[0] / focal[1:], focal[1:] * torch.linalg.vector_norm(offset, dim=1, keepdim=True)
    return torch.cat([*geometry, size, *scales, _host(np.tile([1, 0, 1, 0], (len(sources), 1))), size], 1)
