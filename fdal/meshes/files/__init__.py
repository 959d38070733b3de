"""Mesh files as arrays. Nothing here imports Firedrake or makes a collective call."""
