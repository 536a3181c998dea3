"""How far x is from the minimiser, and the Hessian that tells."""
