class Information:
    """Not built yet."""
