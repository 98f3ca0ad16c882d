"""What surrounds every method: spikes, sources that are set aside, glare, holes, folds and flux."""

from .scene import Scene
from .set_aside import Sources

__all__ = ["Scene", "Sources"]
