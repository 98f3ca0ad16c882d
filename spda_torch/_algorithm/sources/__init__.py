"""Finding compact sources: Gaussians, or stars under a known PSF."""

from dataclasses import replace

from ..scene import Scene
from .gaussians import find_sources
from .stars import find_stars


def with_sources(scene: Scene) -> Scene:
    """Return `scene` with its compact sources set aside."""
    if scene.psf is None:
        return replace(scene, sources=find_sources(scene.counts, scene.exposure))
    return replace(scene, sources=find_stars(scene.counts, scene.exposure, scene.psf))
