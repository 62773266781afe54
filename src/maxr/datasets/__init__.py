"""Example data: simulated experiments, R/maanova's three real ones, and published tables."""

from maxr.datasets._paired import cells, counts, proteins
from maxr.datasets._real import abf1, kidney, paigen
from maxr.datasets._simulate import simulate
from maxr.datasets._tables import table

__all__ = ["abf1", "cells", "counts", "kidney", "paigen", "proteins", "simulate", "table"]
