"""Backgrounds, normalisation and filling."""
