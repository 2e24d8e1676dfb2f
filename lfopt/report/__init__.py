"""Pictures, HTML pages, camera paths and exports, all from data in memory."""
