"""Source models: dipoles in, loads and analytic terms out."""
