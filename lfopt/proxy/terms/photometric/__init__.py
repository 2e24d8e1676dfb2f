"""The photometric term: how far some views, the targets, differ from their renderings through the mesh."""

from lfopt.proxy.terms.photometric.target import Target, WholeView
from lfopt.proxy.terms.photometric.term import Photometric

__all__ = ["Photometric", "Target", "WholeView"]
