"""A slice of the random models of `differential.py`."""

import pytest

from tests.accuracy.differential import verdict

pytest.importorskip("cvxpy")


@pytest.mark.parametrize("seed", range(80))
def test_a_random_model_is_solved_as_cvxpy_solves_it(seed):
    outcome, words = verdict(seed)
    assert outcome in ("right", "no minimum"), words
