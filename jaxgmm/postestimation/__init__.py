"""What the methods of `Fit` compute, as plain functions of a fit that has what they need."""
