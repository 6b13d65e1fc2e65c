"""The estimator in pure JAX. Nothing here raises on values, prints or knows a label."""
