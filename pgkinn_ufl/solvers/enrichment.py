"""Which branches to offer a default network, judging by where the error is."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from pgkinn_ufl.compiler.constraints import Held
from pgkinn_ufl.compiler.discretisation import Discretisation
from pgkinn_ufl.compiler.kernel import compile_scalars
from pgkinn_ufl.compiler.points import Points, Setting
from pgkinn_ufl.compiler.system import System
from pgkinn_ufl.networks.bases import Chebyshev
from pgkinn_ufl.solvers.architecture import WHOLE, input_range, is_open
from pgkinn_ufl.solvers.growth import Feature, limbs_of, new_limb, set_limbs
from pgkinn_ufl.solvers.norm import pressures_of
from pgkinn_ufl.solvers.regions import find_regions
from pgkinn_ufl.solvers.sites import Domain, Site, domains_of, find_sites, focus_feature, place_text
from pgkinn_ufl.spaces.field import NetworkTerm

_SMOOTH = "smooth part"
_NOTICEABLE = 0.1  # of the largest share of the error at any site
_RETRY = 0.2  # a site that did not pay is offered again once the error has fallen to this share


class Proposal(NamedTuple):
    features: dict[NetworkTerm, list[Feature]]
    sites: list[Site]


class Enrichment:
    def __init__(self, system: System, held: Sequence[Held], setting: Setting) -> None:
        terms = [term for state in system.states for term in state.networks]
        self._pressure = dict(zip(terms, pressures_of(system), strict=False))
        self.terms = [term for term in terms if is_open(term.element)]
        # Inputs that the user chose are left as they are.
        self._planar = [term for term in self.terms if term.element.inputs is None]
        self.regions = find_regions(system, held, setting) if self._planar else None
        self._domains = domains_of(system.mesh, self.regions)
        self._bases = {term: self._split_by_region(term) for term in self._planar}
        if {system.mesh.dim, system.spatial_axes} != {2} or any(
            state.space.periodic for state in system.states
        ):
            self._planar = []
        self.sites = [
            site for d in self._domains if self._planar for site in find_sites(system, held, d)
        ]
        self._features: dict[tuple[Site, NetworkTerm], Feature | None] = {}
        self._offered_at: dict[Site, float] = {}
        # A continued solve must integrate the singular branches that it has already.
        for site in self.sites:
            name = place_text([site.centre.real, site.centre.imag], system.mesh)
            for term in self._planar:
                if any(label.startswith(f"{site.kind} at {name}") for label in term.labels):
                    self._feature(site, term)

    def _split_by_region(self, term: NetworkTerm) -> list[Feature]:
        """Give each region a branch of its own. Returns each domain's plain branch."""
        limbs = limbs_of(term)
        declared = term.inputs[: term.declared]
        first = limbs[0].feature
        whole = Feature(WHOLE, declared, first.bases, first.ranges)
        if self.regions is None:
            return [whole]
        bases = [self._restricted(whole, domain) for domain in self._domains]
        confined = [d.confine(base) for d, base in zip(self._domains, bases, strict=True)]
        added = [
            new_limb(term, feature) for feature in confined if feature.label not in term.labels
        ]
        set_limbs(term, added if term.untouched else limbs + added)
        return bases

    @staticmethod
    def _restricted(whole: Feature, domain: Domain) -> Feature:
        ranges = tuple(
            input_range(z, domain.mesh, domain.cells) if isinstance(basis, Chebyshev) else ends
            for z, basis, ends in zip(whole.inputs, whole.bases, whole.ranges, strict=True)
        )
        bases = tuple(replace(basis, degree=min(basis.size - 1, 5)) for basis in whole.bases)  # type: ignore[type-var]
        return replace(whole, label=_SMOOTH, bases=bases, ranges=ranges)

    def _feature(self, site: Site, term: NetworkTerm) -> Feature | None:
        if (site, term) not in self._features:
            self._features[site, term] = site.feature(self._pressure[term])
        return self._features[site, term]

    def active(self) -> list[Site]:
        """The sites at which some network has a branch."""
        sites = (s for (s, term), f in self._features.items() if f and f.label in term.labels)
        return list(dict.fromkeys(sites))

    def _missing(self, site: Site) -> dict[NetworkTerm, Feature]:
        features = {term: self._feature(site, term) for term in self._planar}
        return {t: f for t, f in features.items() if f is not None and f.label not in t.labels}

    def _proposal(self, sites: Sequence[Site], limit: int) -> Proposal:
        proposal = Proposal({term: [] for term in self.terms}, [])
        for site in sites:
            if len(proposal.sites) < limit and (missing := self._missing(site)):
                proposal.sites.append(site)
                for term, feature in missing.items():
                    proposal.features[term].append(feature)
        return proposal

    def first_proposal(self) -> Proposal:
        """No smooth function can open a slit, so its tips need no evidence."""
        return self._proposal([site for site in self.sites if site.kind == "slit tip"], 16)

    def nothing(self) -> Proposal:
        return self._proposal([], 0)

    def proposal(self, grid: Discretisation, indicators: np.ndarray, focus: bool) -> Proposal:
        """`indicators` are the cells' shares of the squared error."""
        mesh, error = grid.mesh, float(np.sqrt(indicators.sum()))
        centres = _cell_means(grid, lambda points: points.x)
        shares = {}
        for site in self.sites:
            distance = np.abs(centres[0] + 1j * centres[1] - site.centre) - mesh.cell_diameters / 2
            near = (distance <= site.reach) & site.domain.inside[mesh.root_cells]
            # Of two corners with equal errors nearby, the more singular is the likelier cause.
            shares[site] = indicators[near].sum() / max(site.exponent, 0.5)
        active = self.active()
        waiting = [
            site
            for site in sorted(shares, key=lambda site: -shares[site])
            if shares[site] >= _NOTICEABLE * max(shares.values())
            and shares[site] >= 0.005 * error**2
            and error <= _RETRY * self._offered_at.get(site, np.inf)
        ]
        proposal = self._proposal(waiting, max(4, len(active)))
        self._offered_at.update(dict.fromkeys(proposal.sites, error))
        if focus:
            for term in self._bases:
                proposal.features[term] += self._focus(term, grid, indicators, centres)
        return proposal

    def _focus(
        self, term: NetworkTerm, grid: Discretisation, indicators: np.ndarray, centres: np.ndarray
    ) -> list[Feature]:
        """A branch that magnifies the surroundings of the worst cell, if the error is local."""
        worst = int(np.argmax(indicators / np.sqrt(grid.mesh.cell_diameters) ** grid.mesh.dim))
        region = 0 if self.regions is None else self.regions[grid.mesh.root_cells[worst]]
        base = self._bases[term][region]
        inputs = _cell_means(grid, compile_scalars(base.inputs).stacked)
        spans = np.ptp(base.ranges, axis=1)[:, None]
        distances = np.linalg.norm((inputs - inputs[:, worst, None]) / spans, axis=0)
        order = np.argsort(distances)
        enclosing = np.searchsorted(np.cumsum(indicators[order]), 0.25 * indicators.sum())
        own_size = grid.mesh.cell_diameters[worst] / grid.mesh.diameter
        width = min(max(distances[order[enclosing]], own_size / 2), 0.1)
        near = order[: enclosing + 1]
        centre = np.average(inputs[:, near], axis=1, weights=indicators[near])
        if distances[order[enclosing]] > 0.1:
            centre, width = inputs[:, worst], min(own_size, 0.05)
        name = place_text(centres[:, worst], grid.mesh)
        feature = self._domains[region].confine(focus_feature(base, centre, width, name))
        return [] if feature.label in term.labels else [feature]


def _cell_means(grid: Discretisation, values_at: Callable[[Points], Tensor]) -> np.ndarray:
    """(values, cells)"""
    means = None
    for points in (batch.points for batch in grid.volume):
        values = values_at(points).unflatten(1, points.shape).mean(2).numpy(force=True)
        means = np.empty((len(values), grid.mesh.num_cells)) if means is None else means
        means[:, points.global_cells] = values
    assert means is not None
    return means


def described(term: NetworkTerm) -> list[str]:
    """What the solver added to a network, for the report."""
    return [label for label in term.labels if label != WHOLE]
