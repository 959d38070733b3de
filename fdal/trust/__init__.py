"""How far to trust an answer: optimality, curvature and mesh convergence."""
