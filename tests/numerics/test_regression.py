"""Batched ridge regression, against LAPACK's solution."""

import pytest
import torch
from torch.testing import assert_close

from spda_torch._numerics.regression import regress


@pytest.mark.parametrize("columns", [1, 7, 26, 120])
@pytest.mark.parametrize("count", [1, 25, 53])
def test_regression_agrees_with_the_normal_equations(normal, count, columns):
    targets, rows, outputs = normal(3, 4, columns), normal(3, count, columns), normal(3, count, 5)
    combination = torch.linalg.solve(rows @ rows.mT + 2 * torch.eye(count), rows @ targets.mT)
    assert_close(regress(targets, rows, outputs, ridge=2), combination.mT @ outputs)


def test_bright_rows_of_low_rank_are_fitted_in_single_precision(normal):
    rows = (1000 * normal(2, 40, 3) @ normal(2, 3, 64)).float()
    assert_close(regress(rows[:, :5], rows, rows, ridge=40), rows[:, :5], rtol=0, atol=10)
