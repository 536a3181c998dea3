"""A solve among PyTorch's autograd: data that require grad, and inference mode."""

import pytest

import accelplug as ap

torch = pytest.importorskip("torch")
ZERO, EYE = torch.zeros(3), torch.eye(3)


def distance(x, b):
    return (x - b).square().sum() / 2


SOLVES = {
    "target": lambda b: ap.minimize(ap.LeastSquares(EYE, b)),
    "matrix": lambda b: ap.minimize(ap.Quadratic(torch.diag(b), 4 + ZERO)),
    "sample_weight": lambda b: ap.minimize(ap.LeastSquares(EYE, 2 + ZERO, sample_weight=b)),
    "prox": lambda b: ap.minimize(ap.LeastSquares(EYE, 4 + ZERO), prox=ap.prox.L1(b)),
    "args": lambda b: ap.minimize(distance, ZERO, (b,)),
    "closure": lambda b: ap.minimize(lambda x: distance(x, b), ZERO),
    "jac": lambda b: ap.minimize(None, ZERO, jac=lambda x: x - b),
    "pair": lambda b: ap.minimize(lambda x: (distance(x, b), x - b), ZERO, jac=True),
}


@pytest.mark.parametrize("where", SOLVES)
@pytest.mark.parametrize("leaf", [True, False])
def test_data_that_require_grad_give_one_warning(where, leaf):
    b = torch.full((3,), 2.0, requires_grad=True)
    b = b if leaf else 1 * b
    with pytest.warns(UserWarning, match=r"result\.x counts as a constant") as caught:
        x = SOLVES[where](b).x
    assert [warning.filename for warning in caught] == [__file__]
    assert x.numpy() == pytest.approx(2, rel=1e-3)
    SOLVES[where](b.detach())
    with torch.no_grad():
        SOLVES[where](b)


def test_a_start_that_requires_grad_or_a_gradient_from_autograd_gives_none():
    def both(x):
        x = x.detach().requires_grad_()
        value = distance(x, 2)
        return value, torch.autograd.grad(value, x)[0]

    x0 = torch.zeros(3, requires_grad=True)
    assert ap.minimize(distance, x0, (2,)).success
    assert ap.minimize(both, x0, jac=True).success


@pytest.mark.parametrize("keyed", [False, True])
def test_autodiff_works_in_inference_mode(keyed):
    A = torch.diag(torch.tensor([1.0, 2.0, 4.0]))
    with torch.inference_mode():
        x0 = {"x": torch.zeros(3)} if keyed else torch.zeros(3)
        x = ap.minimize(lambda p: distance(A @ (p["x"] if keyed else p), 4), x0).x
    assert (x["x"] if keyed else x).tolist() == pytest.approx([4, 2, 1], rel=1e-3)


def test_what_inference_mode_still_prevents_is_named():
    with torch.inference_mode(), pytest.raises(RuntimeError, match="Inference tensors"):
        ap.minimize(lambda x, A: distance(A @ x, 1), ZERO, (torch.eye(3),))
    with pytest.raises(ValueError, match="inference_mode"):
        ap.minimize(torch.inference_mode()(distance), ZERO, (1,))
