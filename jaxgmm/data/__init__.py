"""The one reader: values, gaps, weights, cluster labels and formulas, from any kind of table."""
