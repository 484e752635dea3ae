"""What a cortex that cuts through the cells needs beyond the mesh."""
