"""Wand calibration: intrinsics from beads on a wand that turns about a fixed end."""
