"""Base meshes, their tags, and their refinement."""

KEPT_MESH = (
    "cad-mesh.msh"  # That of a CAD part, in a run's folder. The commands need the name before they import NumPy.
)
