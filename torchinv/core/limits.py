"""Sizes far beyond real use. Past them, a typo would exhaust the machine before anything else noticed it."""

from torchinv.core.errors import InputError, require_count

MAX_STATES = 20_000  # one covariance then takes 1.6 GB in float32
MAX_DIM = 100_000  # of any other vector, or of a layer
MAX_SAMPLES = 10_000_000
MAX_FILE_BYTES = 32 * 10**9
MAX_HELD_BYTES = 8 * 10**9  # of runs that are simulated, or read whole


def require_states(name: str, value: object, minimum: int = 1) -> int:
    return require_count(name, value, minimum, MAX_STATES)


def require_dim(name: str, value: object, minimum: int = 1) -> int:
    return require_count(name, value, minimum, MAX_DIM)


def require_samples(name: str, value: object, minimum: int = 1) -> int:
    return require_count(name, value, minimum, MAX_SAMPLES)


def require_bytes(what: str, size: int, limit: int, advice: str) -> None:
    if size > limit:
        raise InputError(f"{what} {size / 1e9:,.1f} GB, and the limit is {limit / 1e9:,.0f} GB. {advice}")
