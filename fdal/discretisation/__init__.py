"""From a Problem and a mesh to forms, matrices and nodal values."""
