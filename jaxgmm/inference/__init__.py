"""Tests, the delta method and confidence sets, as functions of arrays."""
