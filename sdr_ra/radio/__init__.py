"""The radio interface and its implementations."""
