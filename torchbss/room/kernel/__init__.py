"""The room recursion compiled with numba, for one row. Each module mirrors its namesake in torch."""
