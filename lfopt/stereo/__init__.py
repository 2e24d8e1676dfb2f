"""Photographs to depth maps: view selection, matching and consistency."""
