"""Writing files safely, and saved objects."""
