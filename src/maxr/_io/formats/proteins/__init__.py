"""The tables that proteomics programs write."""
