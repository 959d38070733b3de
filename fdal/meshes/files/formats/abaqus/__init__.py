"""Abaqus and CalculiX decks.

meshio drops the elements' labels, by which surfaces refer to them, and every *NODE table but the last. It knows neither
instances nor the elements for heat transfer. So these decks are read without it.
"""

from fdal.meshes.files.formats.abaqus.assembly import read

__all__ = ["read"]
