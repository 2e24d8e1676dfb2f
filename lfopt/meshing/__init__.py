"""Depth maps to a surface, and changes to a mesh that need no image."""
