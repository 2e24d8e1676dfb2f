"""The backend on torch tensors, its two rasterisers, and the differentiable renderer.

Everything works in float32. Only long sums use float64, on the devices that have it.
"""

from lfopt.errors import InputError

try:
    import torch  # noqa: F401
except (ImportError, OSError) as error:
    raise InputError(
        f"This needs torch, which cannot be imported ({error}). Install it with: pip install 'torch>=2.7'"
    ) from error
