"""Resection: one camera from matches between points and pixels."""
