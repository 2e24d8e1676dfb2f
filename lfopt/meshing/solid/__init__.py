"""Closes the fitted mesh of one object into a watertight solid. Start at `closing.py`."""
