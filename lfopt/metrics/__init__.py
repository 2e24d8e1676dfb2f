"""Scores of pictures against photographs, and of depths against the truth."""
