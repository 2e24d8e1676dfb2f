"""What a preset decides: the start, and the problem on each level."""

from typing import Protocol

from lfopt.lumigraph import Blend
from lfopt.progress import Announce
from lfopt.proxy.level import Level
from lfopt.scene import Mesh


class Preset(Protocol):
    """A level depends only on the mesh that it is given, so a fit can resume from that mesh alone."""

    targets: tuple[str, ...]
    levels: int

    @property
    def blend(self) -> Blend: ...

    def start(self, announce: Announce) -> Mesh:
        """The mesh that LM starts from."""

    def level(self, index: int, mesh: Mesh) -> Level:
        """The problem on a level, from the best mesh of the one before."""

    def finish(self, mesh: Mesh) -> Mesh:
        """The mesh as it is handed over."""

    def warnings(self, start: Mesh, finished: Mesh) -> tuple[str, ...]:
        """What the user should know about the result."""
