"""Options, starts and hypotheses, checked and joined to the data."""
