"""Example data: simulated experiments, R/maanova's three real ones, and published tables."""

from maxr.datasets._simulate import simulate

__all__ = ["simulate"]
