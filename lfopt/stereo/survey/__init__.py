"""Estimates from the images what a data set's files do not say."""

from lfopt.stereo.survey.framing import reframed
from lfopt.stereo.survey.orientation import upright
from lfopt.stereo.survey.overlays import without_overlays
from lfopt.stereo.survey.surveying import survey

__all__ = ["reframed", "survey", "upright", "without_overlays"]
