"""Adam and L-BFGS, as torch has them, on an objective's analytic gradient."""

from collections.abc import Callable, Iterator

import torch

from pgkinn_ufl.solvers.objective import Objective


def first_order(
    objective: Objective, learning_rate: float, use_adam: Callable[[], bool], then_lbfgs: bool
) -> Iterator[float]:
    """Yield the loss after each step: of Adam while `use_adam()`, then of L-BFGS until it rests.

    Whenever it yields or is interrupted, the objective holds the best parameters seen.
    """
    vector = objective.get_vector().requires_grad_()
    best, lowest, scale = vector.detach().clone(), float("inf"), 1.0

    def evaluate() -> float:
        nonlocal best, lowest
        objective.set_vector(vector.detach())
        residual = objective.residual()
        loss = float(residual.square().sum())
        if not loss < float("inf"):  # inverted material: make the line search turn back
            vector.grad = torch.zeros_like(vector)
            return 1e6 * scale * lowest
        if loss < lowest:
            best, lowest = vector.detach().clone(), loss
        vector.grad = 2 * scale * objective.vjp(residual)
        return scale * loss

    def stepped(optimizer: torch.optim.Optimizer) -> float:
        try:
            optimizer.step(evaluate)
        finally:
            objective.set_vector(best)
        return lowest**0.5

    adam = torch.optim.Adam([vector], lr=learning_rate)
    while use_adam():
        yield stepped(adam)
    restarts = 0
    while then_lbfgs and restarts < 2:
        vector.data.copy_(best)
        evaluate()
        # torch's L-BFGS has absolute thresholds, so each run sees a loss that starts at one.
        start, scale = lowest, 1 / max(lowest, 1e-300)
        lbfgs = torch.optim.LBFGS(
            [vector],
            max_iter=1,
            max_eval=25,
            history_size=50,
            tolerance_grad=0,
            tolerance_change=1e-15,
            line_search_fn="strong_wolfe",
        )
        while lowest > 1e-6 * start:
            before = lowest
            yield stepped(lbfgs)
            if lowest >= before:
                break
        restarts = restarts + 1 if lowest >= start * (1 - 1e-9) else 0
