class Online:
    """Not built yet."""
