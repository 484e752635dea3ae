"""The mesh as arrays, its topology, and geometric searches."""
