"""A user's request, checked and run: a Dataset goes in, and a Dataset comes out."""
