"""Median polish."""
