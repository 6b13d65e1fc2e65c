"""Linear equations: OLS, IV and systems."""
