"""Moments that JAX cannot differentiate: black boxes, and those that jump."""
