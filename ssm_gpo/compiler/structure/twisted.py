"""A linear Gaussian state seen through any density, and the particle filter that is guided in it.

The filter is twisted (Vihola, Helske and Franks 2020). A Gaussian stands in for the density at each
row, particles are drawn as if that were the model and all the data were known, and their weight is
the density over its stand-in. Tables that `filters/laplace/` computes say what the stand-in is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler.ir import algebra as la
from ssm_gpo.compiler.ir.graph import (
    Level,
    Node,
    apply,
    constant,
    noise_of,
    placeholder,
    substitute,
)
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.program import Graphs, Proposal, Sampler
from ssm_gpo.compiler.structure.affine import affine_form, affine_signals
from ssm_gpo.compiler.structure.gaussian import linear_law


class Guide(NamedTuple):
    """Inputs for each step. The draw is mean + loading @ (pull - gain @ mean + noise).

    With d = signals - centre, the log of the stand-in is slope @ d - |root @ d|^2 / 2.
    """

    loading: Node
    pull: Node
    gain: Node
    centre: Node
    slope: Node
    root: Node
    # Whether there is a stand-in, and whether the step ends a row, or begins one.
    is_guided: Node
    ends_row: Node
    begins_row: Node


class RowGuide(NamedTuple):
    """Inputs for each row. Its last noise is shift - gain @ mean + spread @ fresh noise."""

    shift: Node
    gain: Node
    # Triangular.
    spread: Node


class Twisted:
    """`program` has a row for each step of the model, and the guide among its columns."""

    def __init__(self, model: Graphs) -> None:
        states = list(model.states.values())
        self.start = linear_law("initial", model.initial, [])
        self.move = linear_law("transition", model.transition, states)
        (density,) = simplify([model.observation_density])
        nodes = affine_signals(density, states)
        if not nodes:
            raise NotApplicableError("observation does not depend on the states")
        signals = la.flatten(nodes)
        # The density as a function of the signals, which are offset + matrix @ states.
        self.signals = placeholder(signals.shape, Level.PARTICLE)
        parts = la.unflatten(self.signals, [node.shape for node in nodes])
        (self.density,) = substitute([density], dict(zip(nodes, parts, strict=True)))
        self.offset, (self.matrix,) = affine_form(signals, states, subject="observation")

        d, r, k = model.width, self.move.loading.shape[1], signals.size
        shapes = (d, r), (r,), (r, d), (k,), (k,), (k, k), (), (), ()
        self.guide = Guide(*(placeholder(shape, Level.ROW) for shape in shapes))
        self.first_mean = placeholder((d,), Level.PARAMETER)
        self.first_loading = placeholder(self.start.loading.shape, Level.PARAMETER)
        self.row_guide = RowGuide(*(placeholder(x, Level.ROW) for x in ((r,), (r, d), (r, r))))
        moved = la.flatten(list(model.transition.values.values()))
        still = {x: constant(np.zeros(x.shape)) for x in noise_of([moved])}
        self._model, (self._mean,) = model, substitute([moved], still)
        self.program = self._program(density, signals)

    def filtering(self) -> Graphs:
        """The model with a proposal that looks at one row, so that its particles are a filter's."""
        model, guide = self._model, self.row_guide
        fresh = la.standard_normal(guide.shift.shape)
        noise = guide.shift - la.matvec(guide.gain, self._mean) + la.matvec(guide.spread, fresh)
        log_scales = apply("log", apply("abs", la.diagonal(guide.spread)))
        log_ratio = la.reduce("add", 0.5 * (fresh * fresh - noise * noise) + log_scales)
        sampler = self._sampler(self._mean + la.matvec(self.move.loading, noise), self.move.valid)
        return model.derived(proposal=Proposal(sampler, log_ratio), probes=[])

    def _sampler(self, joint: Node, valid: Node) -> Sampler:
        parts = la.unflatten(joint, [x.shape for x in self._model.states.values()])
        return Sampler(dict(zip(self._model.states, parts, strict=True)), valid)

    def _program(self, density: Node, signals: Node) -> Graphs:
        model, guide, sampler = self._model, self.guide, self._sampler
        totals = (model.states[name] for name in model.accumulators)
        (mean,) = substitute([self._mean], {x: la.where(guide.begins_row, 0.0, x) for x in totals})
        noise = guide.pull - la.matvec(guide.gain, mean) + la.standard_normal(guide.pull.shape)
        first = la.matvec(self.first_loading, la.standard_normal(self.first_loading.shape[1:]))
        distance = signals - guide.centre
        scaled = la.matvec(guide.root, distance)
        stand_in = la.reduce("add", guide.slope * distance - 0.5 * scaled * scaled)
        log_weight = density - la.where(guide.is_guided, stand_in, 0.0)

        rng = np.random.default_rng(0)
        ordinary = {x: rng.random(x.shape) for x in (self.first_mean, self.first_loading)}
        by_row = {node: rng.random((1, *node.shape)) for node in guide}
        probes = []
        for probe in model.probes:
            known = probe.inputs(model)
            own = {x: known[x][None] for x in (model.t, model.dt, *model.columns.values())}
            probes.append(
                replace(probe, values={**probe.values, **own, **by_row, **ordinary}, row=0)
            )
        return model.derived(
            row_kinds=model.row_kinds._replace(sub_steps=False),
            accumulators=(),
            columns=model.columns | {f"{k} (guide)": x for k, x in guide._asdict().items()},
            initial=sampler(self.first_mean + first, self.start.valid),
            transition=sampler(mean + la.matvec(guide.loading, noise), self.move.valid),
            observation_density=la.where(guide.ends_row, log_weight, 0.0),
            proposal=None,
            probes=probes,
        )
