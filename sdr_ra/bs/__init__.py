"""The base station's steps."""
