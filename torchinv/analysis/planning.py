def plan() -> None:
    """Not built yet."""
