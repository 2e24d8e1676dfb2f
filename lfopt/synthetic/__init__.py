"""Ray-cast scenes with true depth. No code is shared with the renderer, so recovering them is a real test."""

from lfopt.synthetic.field import synthetic_field

__all__ = ["synthetic_field"]
