"""Image-analysis output of spotted arrays."""
