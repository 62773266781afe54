"""The immutable objects: they check labels, call down, and attach labels."""
