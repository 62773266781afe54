"""Mixed models for many genes that share one design."""
