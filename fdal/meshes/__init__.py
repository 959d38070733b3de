"""Base meshes, their tags, and their refinement."""
