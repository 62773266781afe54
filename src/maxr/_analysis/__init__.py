"""Whole analyses on plain arrays: a design and the numerics, run block by block."""
