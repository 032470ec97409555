"""Finding and following the body in a map that was made before."""
