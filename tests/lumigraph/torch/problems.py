"""One small problem, set up on any backend."""

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from lfopt.scene import LightField, View
from tests.lumigraph import twins


def scene(seed, roughness=0.05, translucent=False, **shape):
    rng = np.random.default_rng(seed)
    cameras, images = twins.random_views(rng)
    if translucent:
        for camera, image in zip(cameras, images, strict=True):
            image[..., 3] = (4 * (twins.noise_image(rng, camera, 3)[..., 0] - 70.0)).clip(0, 255)
    return cameras, images, twins.crumpled_mesh(rng, cameras[0], roughness, **shape)


def as_field(cameras, images):
    return LightField([View(str(i), camera, images[i].copy) for i, camera in enumerate(cameras)])


def relative_error(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


class Watch(TorchDispatchMode):
    """Notes the dtypes and the largest size of the tensors that operations return."""

    def __init__(self):
        super().__init__()
        self.dtypes, self.most_bytes = set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.dtypes.add(result.dtype)
            self.most_bytes = max(self.most_bytes, result.untyped_storage().nbytes())
        return result
