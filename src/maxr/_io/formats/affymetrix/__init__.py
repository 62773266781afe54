"""Affymetrix CEL and CDF files, read as the vendor documents them."""
