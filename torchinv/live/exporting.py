def export() -> None:
    """Not built yet."""
