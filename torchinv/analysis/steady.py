"""To be written."""


def steady_state() -> None:
    raise NotImplementedError
