"""Count tables, and the files of quantifiers."""
