"""To be written."""


def fit() -> None:
    raise NotImplementedError
