"""The experiment, never the measurements: formulas, matrices, hypotheses and shuffles."""
