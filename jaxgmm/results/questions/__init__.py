"""The methods of a fit, a group in each file."""
