"""The compiled twin of the torch step. Particles lie in tiles of `LANES`, so that each operation serves a tile."""
