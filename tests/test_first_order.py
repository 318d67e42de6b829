"""Adam and L-BFGS, against torch and scipy."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import torch

from pgkinn_ufl.solvers.optimisers.first_order import descend


class Plain:
    """A function of a numpy vector, with its gradient."""

    def __init__(self, function, gradient, start, scale=1.0):
        self.function, self.gradient, self.scale = function, gradient, scale
        self.vector, self.visited = torch.tensor(start, dtype=torch.float64), []

    def get_vector(self):
        return self.vector.clone()

    def set_vector(self, vector):
        self.vector = vector.clone()

    def evaluate(self):
        x = self.vector.numpy()
        self.visited.append(tuple(x))
        return self.scale * self.function(x), self.scale * torch.tensor(self.gradient(x))


def rosenbrock(size=2, scale=1.0):
    return Plain(scipy.optimize.rosen, scipy.optimize.rosen_der, [-1.2, 1] * (size // 2), scale)


def test_adam_takes_torchs_steps():
    loss = rosenbrock()
    list(itertools.islice(descend(loss, 0.05, lambda: True, False), 30))
    x = rosenbrock().vector
    peer = torch.optim.Adam([x], lr=0.05)
    assert len(loss.visited) == 31
    for ours in loss.visited[1:]:
        x.grad = torch.tensor(scipy.optimize.rosen_der(x.numpy()))
        peer.step()
        np.testing.assert_allclose(ours, x, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_lbfgs_needs_as_few_evaluations_as_scipy_in_any_unit(scale):
    loss = rosenbrock(30, scale)  # more steps than its memory holds
    steps = next(n for n, low in enumerate(descend(loss, 1, bool, True)) if low < 1e-14 * scale)
    peer = scipy.optimize.minimize(
        loss.function, loss.visited[0], jac=loss.gradient, method="L-BFGS-B", tol=1e-14
    )
    assert steps > 100
    assert len(set(loss.visited)) == len(loss.visited) < 1.3 * peer.nfev
    np.testing.assert_allclose(loss.vector, 1, atol=1e-6)


@pytest.mark.parametrize("adam", [False, True])
def test_steps_turn_back_where_the_loss_is_not_finite(adam):
    def function(x):
        return 100 * x[0] - np.log(x[0]) - 50 if x[0] > 0 else np.nan

    loss = Plain(function, lambda x: 100 - 1 / x, [0.5])
    lows = list(itertools.islice(descend(loss, 0.3, lambda: adam, True), 300))
    assert min(loss.visited) < (0,)
    assert lows == sorted(lows, reverse=True)
    assert loss.vector.item() == pytest.approx(0.01, rel=0.05 if adam else 1e-6)


@pytest.mark.parametrize("after", [1, 2, 7, 20])
def test_an_interruption_leaves_the_best(after):
    loss = rosenbrock()

    def function(x):
        if len(loss.visited) > after:
            raise KeyboardInterrupt
        return scipy.optimize.rosen(x)

    loss.function = function
    with pytest.raises(KeyboardInterrupt):
        list(descend(loss, 1, bool, True))
    assert tuple(loss.vector.numpy()) == min(loss.visited[:-1], key=scipy.optimize.rosen)
