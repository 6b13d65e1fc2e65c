"""The estimator, eager or compiled. Nothing here raises on values, prints or knows a label."""
