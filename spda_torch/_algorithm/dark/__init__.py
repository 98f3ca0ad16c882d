"""The last stage of the automatic method: a smooth floor wherever the photons show nothing else."""
