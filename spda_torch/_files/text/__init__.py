"""Matrices as text."""
