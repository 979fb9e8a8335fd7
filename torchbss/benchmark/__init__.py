"""What `torchbss benchmark` measures. Nothing here is public."""

__all__: list[str] = []
