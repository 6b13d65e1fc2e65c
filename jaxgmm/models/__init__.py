"""Ready-made moment functions, and thin front doors over the one estimator."""
