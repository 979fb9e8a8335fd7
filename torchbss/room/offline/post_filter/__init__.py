"""Step 10: `passes.py` cleans the tracks once to fit a linear filter, then cleans that filter's output."""
