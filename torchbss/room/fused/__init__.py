"""The room recursion as Triton kernels, for a GPU. Each file mirrors its namesake in torch.

Only `choice.py` may be imported where Triton is not installed. docs/development/kernels.md gives the rules.
"""
