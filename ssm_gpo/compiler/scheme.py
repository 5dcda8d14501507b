"""A particle filter's model-specific steps. Both backends run the same scheme."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo._types import Array
from ssm_gpo.compiler.ir.algebra import all_of, reshape, unflatten, where
from ssm_gpo.compiler.ir.evaluation import Reference, evaluate, same_calls, sampled
from ssm_gpo.compiler.ir.graph import (
    Draw,
    Level,
    Node,
    apply,
    constant,
    make,
    noise_of,
    placeholder,
    substitute,
)
from ssm_gpo.compiler.ir.primitives import spread
from ssm_gpo.compiler.ir.simplify import carries_nan, simplify, split_by_level
from ssm_gpo.compiler.program import Graphs, Inputs, Probe, Sampler
from ssm_gpo.compiler.structure.gaussian import fully_adapted
from ssm_gpo.compiler.structure.marginal import Marginal

# How a row ends: with the usual step, with the transition's own in place of a proposal that needs
# a missing value, or, at t0, with no transition.
STEP, BLIND_STEP, NO_STEP = 0, 1, 2
MAX_QUASI_STATES = 4
MAX_QUASI_NOISE = 32
# Above this dimension, sorting costs more than it saves: see benchmarks/filter_choice.py.
_WORTH_SORTING = 2


@dataclass(frozen=True, eq=False)
class Stage:
    """New states for every particle, and what is added to its log-weight."""

    states: tuple[Node, ...]
    log_weight: Node
    # The same for all particles, so it goes straight into the log-likelihood.
    shared_log_weight: Node
    # An input: this particle's quasi-random point, which is empty unless the scheme is quasi.
    uniforms: Node

    def outputs(self) -> list[Node]:
        return [*self.states, self.log_weight, self.shared_log_weight]


@dataclass(frozen=True, eq=False)
class Scheme:
    """Each row runs `sub_step` for all its transitions but the last, then the ending of its kind.

    A `lookahead` weights the particles, and they are resampled, just before a STEP ending.
    """

    program: Graphs
    is_quasi: bool
    initial: Stage
    sub_step: Stage | None
    lookahead: Stage | None
    endings: dict[int, Stage]

    def kinds_of(self, inputs: Inputs) -> Array:
        """For each row, the key of its ending."""
        kinds = np.where(inputs.timeline.counts > 0, np.int8(STEP), np.int8(NO_STEP))
        if BLIND_STEP in self.endings:
            for name in self.program.observation.values:
                gaps = np.isnan(inputs.values[self.program.columns[name]])
                kinds[(kinds == STEP) & gaps.reshape(len(gaps), -1).any(axis=1)] = BLIND_STEP
        return kinds

    def stages(self) -> list[Stage | None]:
        endings = (self.endings.get(kind) for kind in (STEP, BLIND_STEP, NO_STEP))
        return [self.initial, self.sub_step, self.lookahead, *endings]


def build_scheme(
    program: Graphs, *, guided: bool, quasi: bool, proposal_takes_gaps: bool = False
) -> Scheme:
    """A `guided` scheme uses the program's proposal, or else is fully adapted.

    A `quasi` one moves the particles by quasi-random points. Unless `proposal_takes_gaps`, a row
    with a missing value uses the transition in place of the proposal.
    """
    if quasi:
        check_quasi(program)
    row_kinds, density = program.row_kinds, program.observation_density
    stay = Sampler(program.states, constant(True))

    def stage(sampler: Sampler, log_weight: Node | float = 0.0, *, quasi: bool = quasi) -> Stage:
        return _stage(program, sampler, constant(log_weight), quasi)

    def observed_after(sampler: Sampler) -> Node:
        return substitute([density], program.after(sampler.values))[0]

    endings, lookahead, may_be_blind = {}, None, False
    if guided and program.proposal:
        sampler, log_ratio = program.proposal.sampler, program.proposal.log_ratio
        endings[STEP] = stage(sampler, observed_after(sampler) + log_ratio)
        may_be_blind = bool(row_kinds.gaps) and not proposal_takes_gaps
    elif guided:
        predictive, sampler = fully_adapted(program)
        lookahead, endings[STEP] = stage(stay, predictive), stage(sampler)
    if not guided or may_be_blind:
        plain = stage(program.transition, observed_after(program.transition))
        endings[BLIND_STEP if guided else STEP] = plain
    if row_kinds.no_step:
        endings[NO_STEP] = stage(stay, density)
    sub_step = stage(program.transition, quasi=False) if row_kinds.sub_steps else None
    return Scheme(program, quasi, stage(program.initial), sub_step, lookahead, endings)


def marginal_scheme(marginal: Marginal, *, quasi: bool) -> Scheme:
    """Each particle carries a Kalman filter, whose predictive density is its weight."""
    program = marginal.program
    endings = {STEP: _stage(program, *marginal.step(), quasi)}
    if program.row_kinds.no_step:
        endings[NO_STEP] = _stage(program, *marginal.no_step(), quasi)
    initial, sub_step = _stage(program, program.initial, constant(0.0), quasi), None
    if program.row_kinds.sub_steps:
        sub_step = _stage(program, program.transition, constant(0.0), False)
    return Scheme(program, quasi, initial, sub_step, None, endings)


def noiseless_stages(program: Graphs) -> list[Stage]:
    """For states with no noise: the start, a transition and an observation, each by itself."""
    stay, nothing = Sampler(program.states, constant(True)), constant(0.0)
    parts = (program.initial, nothing), (program.transition, nothing)
    return [_stage(program, *x, False) for x in (*parts, (stay, program.observation_density))]


def backward_scheme(program: Graphs, density: Node) -> Scheme:
    """For pairs of states: their transition density plus Gumbel noise, so the highest is a draw."""
    nodes = [*program.states.values(), *program.next_states.values()]
    probes = [
        replace(probe, states=dict(zip(nodes, 2 * [*probe.states.values()], strict=True)))
        for probe in program.probes
    ]
    states = {**program.states, **{f"{name} (next)": x for name, x in program.next_states.items()}}
    pairs, stay = program.derived(states=states, probes=probes), Sampler(states, constant(True))
    gumbel = -apply("log", -apply("log", make("draw", [], Draw("uniform"), ())))
    idle, ending = (_stage(pairs, stay, x, False) for x in (constant(0.0), density + gumbel))
    return Scheme(pairs, False, idle, None, None, {STEP: ending})


def invertible_noise(outputs: list[Node]) -> list[Node]:
    """The draws that are a function of one uniform number each."""
    draws = (node for node in noise_of(outputs) if node.op == "draw")
    return [node for node in draws if node.attribute.distribution in ("normal", "uniform")]


def check_quasi(program: Graphs) -> None:
    count = sum(node.size for node in invertible_noise(list(program.transition.values.values())))
    if program.dimension > MAX_QUASI_STATES:
        raise NotApplicableError(
            f"the state has {program.dimension} dimensions, and the limit is {MAX_QUASI_STATES}"
        )
    if not 0 < count <= MAX_QUASI_NOISE:
        raise NotApplicableError(
            f"transition has {count} draws with an inverse CDF, and needs 1 to {MAX_QUASI_NOISE}"
        )


def quasi_obstacle(program: Graphs, *, has_sub_steps: bool) -> str | None:
    """Why quasi-random points would not pay, if they would not."""
    try:
        check_quasi(program)
    except NotApplicableError as obstacle:
        return str(obstacle)
    if has_sub_steps:
        return "quasi-random points reach only the last sub-step"
    if program.dimension > _WORTH_SORTING:
        return f"sorting does not pay in {program.dimension} dimensions"
    return None


def _tilted_normal(uniform: Node) -> tuple[Node, Node]:
    """A normal draw that visits the tails more often, and the log-weight that makes up for it.

    Outliers are explained from the tails, where evenly spread points are fewest. Consecutive
    Sobol' points lie one half apart, so the weights of each pair sum to exactly two.
    """
    nearer = apply("min", uniform, 1.0 - uniform)
    draw = apply("ndtri", apply("max", 2.0 * nearer * nearer, 2.0**-53))
    return where(uniform < 0.5, draw, -draw), apply("log", 4.0 * nearer)


def _stage(program: Graphs, sampler: Sampler, log_weight: Node, quasi: bool) -> Stage:
    outputs = [sampler.valid, log_weight, *(sampler.values[name] for name in program.states)]
    noise = invertible_noise(outputs) if quasi else []
    uniforms = placeholder((sum(node.size for node in noise),), Level.PARTICLE)
    replacements = program.fixed_length()
    for node, part in zip(noise, unflatten(uniforms, [n.shape for n in noise]), strict=True):
        replacements[node] = (
            apply("ndtri", part) if node.attribute.distribution == "normal" else part
        )
    if uniforms.size == 1 and noise[0].attribute.distribution == "normal":
        draw, log_ratio = _tilted_normal(uniforms[0])
        replacements[noise[0]], outputs[1] = reshape(draw, noise[0].shape), log_weight + log_ratio
    plain = substitute(outputs, replacements)
    stage = _assembled(plain, uniforms, simplify)
    if all(_is_faithful(stage, plain, program, probe) for probe in program.probes):
        return stage
    return _assembled(plain, uniforms, list)


def _assembled(
    outputs: list[Node], uniforms: Node, rewrite: Callable[[Sequence[Node]], list[Node]]
) -> Stage:
    valid, log_weight, *states = rewrite(outputs)
    # A NaN state must cost its particle the weight even if the observation ignores it.
    unchecked = [x for x in states if x.op != "input" and not carries_nan(log_weight, x)]
    valid = all_of([valid, *(apply("eq", x, x) for x in unchecked)])
    varying, shared = rewrite(split_by_level(*rewrite([where(valid, log_weight, -np.inf)])))
    return Stage(tuple(states), varying, shared, uniforms)


def _is_faithful(stage: Stage, plain: list[Node], program: Graphs, probe: Probe) -> bool:
    """Whether rewriting changed nothing at particles for which there was nothing to stabilise."""
    (valid, log_weight, *states), n = plain, probe.N_PARTICLES
    expected = [*states, where(valid, log_weight, -np.inf)]
    found = [*stage.states, stage.log_weight + stage.shared_log_weight]
    known = probe.inputs(program)
    known[stage.uniforms] = np.random.default_rng(0).random((n, stage.uniforms.size))
    values = sampled(expected, known, n)
    if not values.keys() >= set(expected):
        return True
    reference = Reference.of(expected, known | same_calls(expected, values), n)
    results = evaluate(found, known | same_calls(found, values), n)
    misses = reference.misses([spread(n, results[node], node.shape) for node in found])
    return not (misses & reference.is_tame).any()
