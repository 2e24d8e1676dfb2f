"""Photometric refinement of camera poses."""
