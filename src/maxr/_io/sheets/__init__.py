"""Sample sheets, and how they are matched to columns and files."""
