"""The default training: fit, estimate, then grow the network or refine its tests."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pgkinn_ufl.compiler.constraints import Held
from pgkinn_ufl.compiler.points import Setting
from pgkinn_ufl.compiler.system import System
from pgkinn_ufl.solvers.architecture import enlarged
from pgkinn_ufl.solvers.enrichment import Enrichment, Proposal
from pgkinn_ufl.solvers.frontal import SingularMatrix
from pgkinn_ufl.solvers.gauss_newton import DENSE_PARAMETERS, Damping, levenberg_marquardt
from pgkinn_ufl.solvers.growth import Offer
from pgkinn_ufl.solvers.level import Assessment
from pgkinn_ufl.solvers.linear_fit import linear_step
from pgkinn_ufl.solvers.memory import TooLarge
from pgkinn_ufl.solvers.monitor import Monitor, Stop
from pgkinn_ufl.solvers.newton import NoConvergence
from pgkinn_ufl.solvers.options import Options
from pgkinn_ufl.solvers.partition import Partition, marked_by_bulk
from pgkinn_ufl.solvers.sites import Site
from pgkinn_ufl.solvers.training import Training

_GROWTH = 0.3  # of the degrees, in each round
_MOST_PARAMETERS = 5000
_MOST_TESTS = 400_000
_UNRESOLVED = 1.4  # an estimate this much above the loss shows that the tests are too coarse
_PATIENCE = 4  # rounds without progress
_STEPS_PER_ROUND = 40


class GaussNewtonTraining(Training):
    """Each round fits the networks to the equations linearised about the corrected solution."""

    def __init__(
        self, system: System, held: Sequence[Held], setting: Setting, options: Options
    ) -> None:
        super().__init__(system, held, setting, options)
        self.enrichment: Enrichment | None = None
        self._capped: set[int] = set()  # vertices at which finer cells admit no solution
        if options.adapt:
            self.enrichment = Enrichment(system, held, setting)
            self.regions, self.honour_rules = self.enrichment.regions, False
            self.partition = self.partition.economical(system)

    @property
    def _one_step_suffices(self) -> bool:
        linear = all(term.network.linear for term in self.terms)
        return linear and self.num_parameters <= DENSE_PARAMETERS

    def run(self, monitor: Monitor) -> None:
        tol = self.options.tol
        self._damping, self._target = Damping(), 0.7 * tol
        self._last_round = (0.0, 1)
        proposal = self.enrichment.first_proposal() if self.enrichment else None
        errors: list[float] = []
        grow, trusted = False, None
        while True:
            try:
                fitted, resting = self._round(
                    monitor, proposal, grow, errors[-1] if errors else 1.0
                )
                estimate = self.estimate(fitted.error)
            except TooLarge as error:
                if self.best is None:
                    raise
                raise Stop(f"ran out of memory. {error}") from None
            except (NoConvergence, SingularMatrix) as error:
                if trusted is None:
                    raise
                self._retreat(trusted, error)
                proposal, grow = None, True
                continue
            trusted = self.partition
            errors.append(estimate.error)
            unresolved = estimate.error > _UNRESOLVED * fitted.error
            if estimate.error <= tol * (0.5 if unresolved and self.options.adapt else 1):
                return
            if _stalled(
                errors, self.num_parameters if self.enrichment else math.inf, self._patience
            ):
                raise Stop(self._why_stalled(unresolved))
            if fitted.error <= self._target and not unresolved:
                self._target = 0.8 * fitted.error * tol / estimate.error
            if self.enrichment is None:
                if unresolved and fitted.error <= self._target:
                    self._target = 0.3 * fitted.error
                continue
            if unresolved:
                self._refine(estimate.indicators - fitted.indicators)
            grow = resting and fitted.error > self._target
            # Two more rounds at the last rate would not do.
            slow = len(errors) > 1 and errors[-1] * (errors[-1] / errors[-2]) ** 2 > tol
            proposal = None
            if grow and slow:
                crawling = errors[-1] > 0.3 * errors[-2]
                proposal = self.enrichment.proposal(
                    estimate.level.grid, fitted.indicators, crawling
                )

    @property
    def _patience(self) -> int:
        return _PATIENCE if self.options.adapt or not self._one_step_suffices else 2

    def _why_stalled(self, unresolved: bool) -> str:
        if self.enrichment is None and unresolved:
            return "stalled: the test space is too coarse; refine the mesh or pass adapt=True"
        if self.enrichment is None or not self.enrichment.terms:
            return (
                "stalled: this network gets no closer; make it larger, or use KAN() and adapt=True"
            )
        return "stalled: neither a larger network nor a finer partition lowered the error"

    def _retreat(self, trusted: Partition, error: Exception) -> None:
        """Go back to the last partition, and stop refining at corners: at a clamped one, finite
        strain has no limit."""
        sites = self.enrichment.sites if self.enrichment else []
        corners = {vertex for site in sites for vertex in site.vertices}
        if corners <= self._capped:
            raise Stop(f"the equations could not be solved on a finer partition. {error}")
        self._capped |= corners
        self.partition = trusted
        self.restore_best()

    def _round(
        self, monitor: Monitor, proposal: Proposal | None, grow: bool, error: float
    ) -> tuple[Assessment, bool]:
        """Returns the error that the training space sees, and whether the fit has come to rest."""
        offers = self._offers(proposal, grow)
        size = self.num_parameters + sum(o.size - o.term.network.num_parameters for o in offers)
        seconds, before = self._last_round
        started = monitor.seconds
        monitor.check(seconds * max(size / before, 1) ** 2 * self._one_step_suffices)
        if self.enrichment is not None:
            sizes = {term: term.network.num_parameters for term in self.terms}
            sizes.update({offer.term: offer.size for offer in offers})
            self._grade(self.enrichment.active(), error)
            self._grade(proposal.sites if proposal else [], 1.0)
            densest = max(count / len(term.components) for term, count in sizes.items())
            self.partition = self.partition.holding(densest, self.system)
        assessment = self.assess(expected=error / 30)
        self.set_units(assessment)
        self.estimated = False
        blocks, column = [], 0
        for term in self.terms:
            blocks += [b for o in offers if o.term is term for b in o.install(column)]
            column += term.network.num_parameters
        objective = self.dual_objective(assessment)
        resting = True
        if self._one_step_suffices:
            used = iter(linear_step(objective, blocks, 0.3 * self._target))
            for offer in offers:
                offer.settle([next(used) for _ in range(offer.num_blocks)])
        else:
            resting = self._iterate(levenberg_marquardt(objective, self._damping), monitor)
        fitted = assessment.level.reassess(assessment)
        if self._one_step_suffices:
            monitor.record(fitted.error, self.num_parameters)
        self._last_round = (monitor.seconds - started, size)
        return fitted, resting

    def _iterate(self, steps: Iterator[float], monitor: Monitor) -> bool:
        losses = []
        for loss in steps:
            monitor.record(loss, self.num_parameters)
            losses.append(loss)
            if loss <= self._target:
                return False
            if len(losses) > 15 and loss > 0.85 * losses[-16]:
                return True
            if len(losses) >= _STEPS_PER_ROUND:
                return loss > 0.5 * losses[0]
            monitor.check()
        return True

    def _offers(self, proposal: Proposal | None, grow: bool) -> list[Offer]:
        """Enlarge the networks of fixed form at once; the open ones get terms on trial."""
        if self.enrichment is None:
            return []
        for term in self.terms if grow else ():
            if term not in self.enrichment.terms:
                larger = enlarged(term, self.options.seed + term.network.num_parameters)
                if larger is not None and larger.num_parameters <= _MOST_PARAMETERS:
                    term.network = larger
        features = (proposal or self.enrichment.nothing()).features
        if not grow and not any(features.values()):
            return []
        fixed = self.num_parameters - sum(t.network.num_parameters for t in self.enrichment.terms)
        for rate in (_GROWTH, _GROWTH / 3, 0.0) if grow else (0.0,):
            offers = [Offer(term, features[term], rate) for term in self.enrichment.terms]
            if fixed + sum(offer.size for offer in offers) <= _MOST_PARAMETERS:
                if offers and not any(offer.num_blocks for offer in offers):
                    break
                return offers
        raise Stop(f"the network has reached its largest size, {self.num_parameters} parameters")

    def _grade(self, sites: Sequence[Site], error: float) -> None:
        """Grade until what a singular function has in its last cell is below the next error."""
        goal = min(3 * max(self.options.tol, error / 30), 0.1)
        diameter = self.system.mesh.diameter
        radii = {
            vertex: diameter * goal ** (1 / np.clip(site.exponent, 0.25, 1.5))
            for site in sites
            for vertex in site.vertices
            if vertex not in self._capped
        }
        self.partition = self.partition.graded(radii, 40 if self.system.linear else 2)

    def _refine(self, unseen: np.ndarray) -> None:
        """Refine where the estimate saw an error that training did not."""
        partition = self.partition
        if partition.tests_per_component * self.system.size > _MOST_TESTS:
            return
        marked = marked_by_bulk(np.maximum(unseen, 0), 0.8)
        assert self.enrichment is not None
        radii = {}
        for vertex in {
            v for site in self.enrichment.active() for v in site.vertices
        } | self._capped:
            touching = partition.touching(vertex)
            if np.isin(touching, marked).any() and vertex not in self._capped:
                radii[vertex] = 0.1 * partition.mesh.cell_diameters[touching].max()
            marked = np.setdiff1d(marked, touching)
        if len(marked):
            partition = partition.refined(marked)
        self.partition = partition.graded(radii)


def _stalled(errors: Sequence[float], parameters: float, patience: int) -> bool:
    if len(errors) <= patience:
        return False
    # An oscillating solution shows no progress at all until the network can resolve it.
    if min(errors) > 0.3 and parameters < 1500 and len(errors) < 4 * patience:
        return False
    return min(errors[-patience:]) > 0.75 * min(errors[:-patience])
