"""Block conjugate gradients and its preconditioners. Knows matrices only."""
