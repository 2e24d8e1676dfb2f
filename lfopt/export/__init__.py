"""Textured models, camera paths, refocused pictures and movies, from data in memory."""
