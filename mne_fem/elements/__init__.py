"""Reference elements and quadrature."""
