"""After a fit: why it failed, what to warn of, and the notes under its table."""
