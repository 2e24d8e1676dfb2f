"""COLMAP's sparse model, to and from its text and binary files."""
