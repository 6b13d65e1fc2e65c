"""The estimator, in both forms. Nothing here raises on values, prints or knows a label."""
