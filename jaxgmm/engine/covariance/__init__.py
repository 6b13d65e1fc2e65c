"""Ω, the covariance of the moments."""
