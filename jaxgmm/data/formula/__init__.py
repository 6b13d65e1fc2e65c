"""From the text of a formula to named columns of numbers."""
