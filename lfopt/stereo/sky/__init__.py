"""Finds the sky, and whatever else above the horizon is too far to give parallax. `detection` has the steps."""
