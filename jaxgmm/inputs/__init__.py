"""From what users pass to what the engine takes, and from a status back to a message."""
