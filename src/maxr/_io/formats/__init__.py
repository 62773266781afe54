"""One reader a format, each to a Dataset."""
