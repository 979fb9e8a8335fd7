"""What every algorithm builds on. Nothing here is public, and nothing here imports an algorithm."""

__all__: list[str] = []
