"""Tests that the parameters are the same before and after a date."""
