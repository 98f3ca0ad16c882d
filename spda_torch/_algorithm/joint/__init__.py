"""Denoising the planes of a cube together."""

from .stages import restore_jointly

__all__ = ["restore_jointly"]
