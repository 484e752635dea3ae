"""From the surfaces that users bring to ones that can be meshed."""
