"""From fits to statistics, null values and p-values."""
