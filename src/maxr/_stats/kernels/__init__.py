"""The compiled core of the mixed-model engine."""
