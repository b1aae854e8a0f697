"""Cell geometry, fading and impairments."""
