class IMM:
    """Not built yet."""
