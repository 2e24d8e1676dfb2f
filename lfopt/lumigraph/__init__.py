"""Unstructured lumigraph rendering through a triangle mesh, on any backend."""

from lfopt.lumigraph.backend import Backend, Comparison, Fragments, Photo
from lfopt.lumigraph.blends import Blend, SoftBlend
from lfopt.lumigraph.renderer import BACKGROUNDS, Renderer, Shot, barycentrics, median_depth, rasterize, rasterize_all
from lfopt.lumigraph.selection import BACKENDS, open_backend

__all__ = [
    "BACKENDS",
    "BACKGROUNDS",
    "Backend",
    "Blend",
    "Comparison",
    "Fragments",
    "Photo",
    "Renderer",
    "Shot",
    "SoftBlend",
    "barycentrics",
    "median_depth",
    "open_backend",
    "rasterize",
    "rasterize_all",
]
