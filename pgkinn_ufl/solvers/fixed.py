"""Training on the test space as written, with a chosen loss and optimiser: the paper's way."""

from collections.abc import Iterator

from pgkinn_ufl.solvers.first_order import first_order
from pgkinn_ufl.solvers.gauss_newton import Damping, levenberg_marquardt
from pgkinn_ufl.solvers.monitor import Monitor, Stop
from pgkinn_ufl.solvers.objective import Objective
from pgkinn_ufl.solvers.options import Options
from pgkinn_ufl.solvers.training import Training

DEFAULT_ITERATIONS = 5000  # where the user sets no limit at all


def optimiser_steps(objective: Objective, options: Options, monitor: Monitor) -> Iterator[float]:
    """With both optimisers, Adam has the first third of the iterations or of the time."""
    if options.optimizer == "gauss-newton":
        return levenberg_marquardt(objective, Damping())

    def use_adam() -> bool:
        if options.optimizer != "adam+lbfgs":
            return options.optimizer == "adam"
        iterations = options.max_iterations or (0 if options.time_limit else DEFAULT_ITERATIONS)
        return not (iterations and 3 * monitor.iterations >= iterations) and (
            monitor.seconds_left > 2 * monitor.seconds
        )

    return first_order(objective, options.learning_rate, use_adam, options.optimizer != "adam")


class FixedTraining(Training):
    def run(self, monitor: Monitor) -> None:
        options = self.options
        objective = self.objective()
        monitor.check()
        unlimited = options.max_iterations is None and options.time_limit is None
        next_estimate = float("inf")
        for loss in optimiser_steps(objective, options, monitor):
            self.estimated = False
            monitor.record(loss, self.num_parameters)
            # The error falls about as the loss does, so that tells when to look again.
            if loss < next_estimate and monitor.iterations % 10 == 0:
                error = self.estimate().error
                if error <= options.tol:
                    return
                next_estimate = loss * max(0.8 * options.tol / error, 0.1)
            monitor.check()
            if unlimited and monitor.iterations >= DEFAULT_ITERATIONS:
                raise Stop(f"reached {DEFAULT_ITERATIONS} iterations; pass max_iterations for more")
        raise Stop("stalled: the optimiser finds no lower loss")
