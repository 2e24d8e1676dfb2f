"""The HTML pages, their pictures and the viewer, from data in memory."""
