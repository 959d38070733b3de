"""Meshes that follow the error of J."""
