def identify() -> None:
    """Not built yet."""
