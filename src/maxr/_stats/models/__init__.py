"""Fixed and mixed models for many genes at once."""
