"""Model selection by held-out photons, for images and cubes alike."""
