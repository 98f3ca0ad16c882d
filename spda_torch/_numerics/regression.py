"""Ridge regression for thousands of small systems at once."""

import torch
from torch import Tensor

_LARGEST_BLOCK = 25  # a side; up to it, row operations beat batched products


def regress(targets: Tensor, rows: Tensor, outputs: Tensor, ridge: float) -> Tensor:
    """Fit `targets` [groups, n, d] by combinations of `rows` [groups, m, d], and combine `outputs` alike.

    The system is solved between rows or between columns, whichever are fewer.
    """
    if rows.shape[1] < rows.shape[2]:
        root = _inverse_root(_with_ridge(rows @ rows.mT, ridge))
        return targets @ (root @ rows).mT @ root @ outputs
    root = _inverse_root(_with_ridge(rows.mT @ rows, ridge))
    basis = rows @ root.mT
    return (targets @ root.mT) @ (basis.mT @ outputs)


def _with_ridge(gram: Tensor, ridge: float) -> Tensor:
    """Add `ridge` to the diagonal of `gram` [groups, n, n], and enough besides to outweigh its rounding."""
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal.add_(ridge + 4 * torch.finfo(gram.dtype).eps * diagonal.sum(1, keepdim=True))
    return gram


def _inverse_root(gram: Tensor) -> Tensor:
    """Invert the Cholesky factor of `gram` [groups, n, n] by halves.

    That beats solving for so many right sides, and LAPACK, which takes one system at a time on a CPU.
    """
    side = gram.shape[1]
    if side <= _LARGEST_BLOCK:
        return _eliminate(gram)
    half, root = side // 2, torch.zeros_like(gram)
    root[:, :half, :half] = first = _inverse_root(gram[:, :half, :half])
    below = gram[:, half:, :half] @ first.mT
    second = _inverse_root(torch.baddbmm(gram[:, half:, half:], below, below.mT, alpha=-1))
    root[:, half:, half:] = second
    root[:, half:, :half] = (second @ (below @ first)).neg_()
    return root


def _eliminate(gram: Tensor) -> Tensor:
    """Do the same by row operations on ``[gram | identity]``, with the groups along the contiguous axis."""
    groups, side, _ = gram.shape
    identity = torch.eye(side, dtype=gram.dtype, device=gram.device)
    system = torch.cat([gram.permute(1, 2, 0), identity[..., None].expand(-1, -1, groups)], 1)
    for row in range(side - 1):
        columns = slice(row + 1, side + row + 1)  # the others are zero, or are not read again
        factors = system[row, row + 1 : side] / system[row, row]
        system[row + 1 :, columns].addcmul_(factors[:, None], system[row, columns], value=-1)
    return (system[:, side:] / system.diagonal().T.sqrt()[:, None]).permute(2, 0, 1).contiguous()
