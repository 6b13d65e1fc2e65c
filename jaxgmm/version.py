"""The release. A checkpoint compares traced code only with that of the same release."""

__version__ = "0.9.0"
