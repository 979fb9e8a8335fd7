"""The most channels and the highest rate that are read. Buffers are sized by both, so a header must not set them."""

MOST_CHANNELS = 1024
MOST_RATE = 1_000_000


class PastLimits(ValueError):
    """The message continues a sentence that starts with the input's name."""


def check_limits(channels: int, sample_rate: float) -> None:
    if channels > MOST_CHANNELS:
        raise PastLimits(f"has {channels} channels, and the limit is {MOST_CHANNELS}; if that is true, keep fewer")
    if sample_rate > MOST_RATE:
        raise PastLimits(f"has a rate of {sample_rate} Hz, and the limit is {MOST_RATE}; if that is true, resample it")
