"""To and from AnnData."""
