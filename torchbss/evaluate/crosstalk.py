"""How far a demixer is from undoing a known mixing matrix."""

from torch import Tensor


def performance_index(combined: Tensor) -> Tensor:
    """The performance index of C = demixing @ mixing: (..., outputs, sources) -> (...).

    Each row and each column adds sum |c| / max |c| - 1. It is 0 if C is a permutation with any gains, and at most
    2 n (n - 1) for n sources. A row or column of zeros counts as fully mixed, so that silence does not score well.
    """
    if not isinstance(combined, Tensor):
        raise TypeError(f"combined must be a tensor, got {type(combined).__name__}: convert it with torch.as_tensor")
    if combined.ndim < 2 or 0 in combined.shape[-2:]:
        raise ValueError(f"expected (..., outputs, sources), got {tuple(combined.shape)}; pass demixing @ mixing")
    return _crosstalk(combined.abs()) + _crosstalk(combined.abs().mT)


def _crosstalk(rows: Tensor) -> Tensor:
    rows = rows.masked_fill((rows == 0).all(-1, keepdim=True), 1)
    return (rows.sum(-1) / rows.amax(-1) - 1).sum(-1)
