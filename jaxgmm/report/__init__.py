"""Tables and plots from labelled numbers. Nothing here computes a statistic."""
