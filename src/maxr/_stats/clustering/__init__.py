"""Trees, k-means and their consensus."""
