"""After a fit: why it failed, what to warn of, and the conventions in force."""
