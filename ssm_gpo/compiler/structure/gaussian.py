"""What the graph proves about Gaussian structure, and what follows from it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ssm_gpo._errors import NotApplicableError
from ssm_gpo.compiler.ir import algebra as la
from ssm_gpo.compiler.ir.graph import (
    Level,
    Node,
    apply,
    constant,
    depends_on,
    noise_of,
    placeholder,
    substitute,
)
from ssm_gpo.compiler.ir.simplify import simplify
from ssm_gpo.compiler.program import Graphs, Sampler
from ssm_gpo.compiler.structure.affine import affine_form
from ssm_gpo.compiler.structure.ownership import NONE, SEVERAL, owner_of, span_of, spans


class LinearGaussian(NamedTuple):
    """A draw is offset + matrix @ states + loading @ standard normal noise, where `valid` holds.

    At the start there are no states, and `matrix` is that of the flat variables.
    """

    offset: Node
    matrix: Node
    loading: Node
    valid: Node


class LinearObservation(NamedTuple):
    """A row is offset + matrix @ (states, shared errors) + sd * own errors, where `valid` holds.

    All errors are standard normal. An own error reaches one element alone, so where there are no
    others, nothing here grows with the square of the elements.
    """

    offset: Node
    matrix: Node
    sd: Node
    valid: Node


class LinearModel(NamedTuple):
    start: LinearGaussian
    move: LinearGaussian
    seen: LinearObservation


def linear_gaussian(program: Graphs) -> LinearModel:
    """The initial, transition and observation laws, if the whole model is linear Gaussian."""
    flat = {node: placeholder(node.shape, Level.PARTICLE) for node in program.flat_draws}
    # A flat variable is valid at any value, though a draw of it never is.
    start = program.initial.substituted(flat)
    (valid,) = substitute(
        [start.valid], {apply("isnan", x): constant(np.zeros(x.shape, bool)) for x in flat.values()}
    )
    states, observation = list(program.states.values()), normal_observation(program)
    return LinearModel(
        linear_law("initial", Sampler(start.values, valid), list(flat.values())),
        linear_law("transition", program.transition, states),
        _linear_observation(observation, states),
    )


def _linear_observation(sampler: Sampler, states: list[Node]) -> LinearObservation:
    vector = la.flatten(list(sampler.values.values()))
    errors = _normal_noise("observation", vector)
    own = _own_errors(vector, errors)
    # With one symbol in the place of all own errors, its coefficients are their deviations.
    symbol = placeholder((), Level.PARTICLE)
    tied = sampler.substituted({error: la.broadcast(symbol, error.shape) for error in own})
    shared = [error for error in errors if error not in own]
    offset, matrix, loading, valid = linear_law("observation", tied, states, [*shared, symbol])
    return LinearObservation(
        offset, la.concatenate([matrix, loading[:, :-1]]), loading[:, -1], valid
    )


def _own_errors(vector: Node, errors: list[Node]) -> list[Node]:
    """Those whose scalars each reach at most one element of `vector`, and no two the same."""
    own, is_taken = [], np.zeros(vector.size, dtype=bool)
    for error in errors:
        (sources,) = owner_of(spans([vector], {error: span_of(error.positions)}, {})[0])
        is_reached = sources != NONE
        is_one_to_one = len(set(sources[is_reached]) - {SEVERAL}) == is_reached.sum()
        if is_one_to_one and not (is_reached & is_taken).any():
            own.append(error)
            is_taken |= is_reached
    return own


def linear_law(
    role: str, sampler: Sampler, variables: Sequence[Node], noise: Sequence[Node] | None = None
) -> LinearGaussian:
    """In these variables and this normal noise; by default all the noise that there is."""
    vector = la.flatten(list(sampler.values.values()))
    unsettled = [*variables, *(noise_of([sampler.valid]) if noise is None else noise)]
    noise = _normal_noise(role, vector) if noise is None else noise
    _require_fixed_validity(role, sampler.valid, unsettled)
    # Other draws are hidden from the rewrites, after which one draw might appear as two.
    others = [node for node in noise_of([vector]) if node not in noise]
    if depends_on(others, [*variables, *noise]):
        raise NotApplicableError(f"{role} is not linear (a draw depends on the state)")
    hidden = {placeholder(node.shape, Level.PARTICLE): node for node in others}
    (vector,) = substitute([vector], {node: symbol for symbol, node in hidden.items()})
    offset, (matrix, loading) = affine_form(vector, variables, noise, subject=role)
    offset, matrix, loading = substitute([offset, matrix, loading], hidden)
    return LinearGaussian(offset, matrix, loading, sampler.valid)


def fully_adapted(program: Graphs) -> tuple[Node, Sampler]:
    """log p(y | previous states), and a draw of the states given both (Pitt and Shephard 1999).

    With the transition's standard normal noise z, y = mean + G z + an independent error, and z
    given y is normal. Conditioning z instead of the states needs no transition density, so
    states that are lags or sums of others are covered.
    """
    transition, observation = program.transition, normal_observation(program)
    moved = la.flatten(list(transition.values.values()))
    noise = _normal_noise("transition", moved)
    if not noise:
        raise NotApplicableError("transition has no noise")
    observation = observation.substituted(program.after(transition.values))
    vector = la.flatten(list(observation.values.values()))
    errors = [node for node in _normal_noise("observation", vector) if node not in noise]
    mean, (gain, loading) = affine_form(vector, noise, errors, subject="observation")
    valid = transition.valid & observation.valid
    _require_fixed_validity("transition or observation", valid, noise + errors)

    # A missing element is replaced by a zero residual of unit variance that z does not reach.
    present = la.flatten([program.present[name] for name in observation.values])
    observed = la.flatten([program.columns[name] for name in observation.values])
    residual = la.where(present, observed - mean, 0.0)
    gain = la.where(present[:, None], gain, 0.0)
    error = la.where(present[:, None] & present[None, :], _gram(loading), np.eye(vector.size))

    root = la.cholesky(_gram(gain) + error)
    whitened = la.solve_lower(root, residual[:, None])[:, 0]
    log_weight = (
        -0.5 * la.reduce("add", whitened * whitened)
        - la.reduce("add", apply("log", la.diagonal(root)))
        - 0.5 * np.log(2 * np.pi) * la.reduce("add", present)
    )
    # Andrews' (1968) square root of the posterior covariance, which cannot lose definiteness.
    projection = la.transpose(la.solve_lower(root, gain))
    shrinkage = la.matmul(projection, la.solve_lower(root + la.cholesky(error), gain))
    spread = constant(np.eye(gain.shape[1])) - shrinkage
    posterior = la.matvec(projection, whitened) + la.matvec(spread, la.flatten(noise))
    parts = la.unflatten(posterior, [node.shape for node in noise])
    states = substitute(list(transition.values.values()), dict(zip(noise, parts, strict=True)))
    sampler = Sampler(dict(zip(transition.values, states, strict=True)), constant(True))
    return la.where(valid, log_weight, -np.inf), sampler


def _gram(matrix: Node) -> Node:
    return la.matmul(matrix, la.transpose(matrix))


def normal_observation(program: Graphs) -> Sampler:
    if program.normal_observation is None:
        raise NotApplicableError("observation is not Normal, MvNormal or DiracDelta")
    return program.normal_observation


def is_normal(noise: Node) -> bool:
    return noise.op == "draw" and noise.attribute.distribution == "normal"


def _normal_noise(role: str, vector: Node) -> list[Node]:
    noise = noise_of([vector])
    if not all(map(is_normal, noise)):
        raise NotApplicableError(f"{role} has noise that is not Gaussian")
    return noise


def _require_fixed_validity(role: str, valid: Node, variables: Sequence[Node]) -> None:
    if depends_on(simplify([valid]), variables):
        raise NotApplicableError(f"the arguments of {role} are valid for some states only")
