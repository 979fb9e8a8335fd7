"""The compiled twin of the recursion. `algebra`, `sources` and `update` mirror their namesakes in torch."""
