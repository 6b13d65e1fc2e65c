"""Asset pricing: discount factors and Euler equations."""
