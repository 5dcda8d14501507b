"""The operations of `factor.py` and `steady.py` undone, for the gradient of the log-likelihood L.

The variables are a + S e, for coordinates e. Going back, we carry r = dL/da, B = dL/dS, and rho,
the mean of e given all the rows. That is S'r, but it has a recursion of its own, since after a
vague start the product would have no digits left. A name that ends in `_bar` is dL/d(that).

L does not depend on rotations of the coordinates, so each counts as a constant, and is undone from
the tape. An observed element is value = offset + z'(variables) + sd * noise. Its error is v, and
w = (z'S, sd) are its loadings, of which the rotation leaves one, s. The gain K is S's column for
that one, over s. The unit's weight is c.
"""

from typing import NamedTuple

from ssm_gpo._types import Array
from ssm_gpo.compiler.native.calling import Floats
from ssm_gpo.filters.kalman.adjoint_algebra import (
    add_outer_within,
    add_products_within,
    add_times,
    add_transposed_times,
    reflect_and_add,
    transposed_product,
)
from ssm_gpo.filters.kalman.algebra import (
    FLAT_ROUNDING,
    add_multiple,
    copy,
    dot,
    portable,
    reflect,
    swap_columns,
    view,
)
from ssm_gpo.filters.kalman.factor import Row
from ssm_gpo.filters.kalman.tape import (
    Tape,
    pop_floats,
    pop_integer,
    pop_number,
    pop_rotation,
    pop_variables,
)


class Adjoint(NamedTuple):
    r: Array
    # B, with rho and w_bar as two more rows, so that all three are rotated together.
    rows: Array
    # For each element, what the steady steps add to the derivatives in K and in log s.
    gain_bars: Array
    log_spread_bars: Array
    # Work space.
    gain: Array
    spare: Array


@portable
def undo_move_of_mean(
    adjoint: Adjoint,
    a: Array,
    transition: Array,
    ranges: Array,
    shift_bar: Array,
    transition_bar: Array,
) -> None:
    """a <- shift + T a. So shift_bar += r, T_bar += r a', and r <- T'r."""
    r, earlier = adjoint.r[: len(a)], adjoint.spare[: len(a)]
    add_multiple(1.0, r, shift_bar)
    add_outer_within(ranges, r, a, transition_bar)
    earlier[:] = 0.0
    add_transposed_times(1.0, transition, r, earlier)
    copy(earlier, r)


@portable
def undo_move_of_factor(
    B: Array,
    S: Array,
    transition: Array,
    ranges: Array,
    transition_bar: Array,
    loading_bar: Array,
    spare: Array,
) -> None:
    """S <- (T S, loading). So loading_bar += B[:, new], T_bar += B[:, old] S', B <- T'B[:, old]."""
    (k, width), n_noises = S.shape, loading_bar.shape[1]
    add_products_within(ranges, B, S, transition_bar)
    transposed_product(transition, B, spare)
    for i in range(k):
        add_multiple(1.0, B[i, width : width + n_noises], loading_bar[i])
        copy(spare[i], B[i])


@portable
def undo_reset(adjoint: Adjoint, kept: Floats) -> None:
    for i in range(len(adjoint.r)):
        if kept[i] == 0.0:
            adjoint.r[i] = 0.0
            adjoint.rows[i] = 0.0


@portable
def undo_drop_of_columns(adjoint: Adjoint, tape: Tape) -> None:
    """No variable used the columns that were dropped, so B and rho are zero there."""
    width = pop_integer(tape)
    earlier_width = pop_integer(tape)
    n_rotations = pop_integer(tape)
    rows = adjoint.rows[:-1]
    if width < earlier_width:
        rows[:, width:earlier_width] = 0.0
    # A reflection and a swap are each their own inverse.
    for _ in range(n_rotations):
        pivot, target, first, normal, weight = pop_rotation(tape)
        reflect(rows, first, normal, weight, 0.0)
        if pivot != target:
            swap_columns(rows, pivot, target)


@portable
def undo_element(
    adjoint: Adjoint,
    tape: Tape,
    c: float,
    row: Row,
    row_bar: Row,
    j: int,
    is_steady: int,
    wants_design: int,
) -> None:
    """Of element `j`. If it `is_steady`, the steady steps that follow this row used its gains."""
    r, B, K, n = adjoint.r, adjoint.rows, adjoint.gain, len(adjoint.r)
    column = pop_integer(tape)
    a, S = pop_variables(tape, n + 1)
    w, v, last = S[n], row.values[j] - a[n], S.shape[1] - 1
    rho, w_bar = B[n, : last + 1], B[n + 1, : last + 1]
    if w[column] == 0.0:
        # The value was known already, and changed nothing.
        return
    for i in range(n):
        K[i] = S[i, column] / w[column]

    if is_steady and j == len(row.values) - 1:
        _smoothed_coordinates(S, r, rho)
    if column == last:
        u = _undo_ordinary_update(r, B, rho, w_bar, K, w[last], v, c)
    else:
        u = _undo_flat_update(r, B, rho, w_bar, K, w, column, v, c, adjoint.spare)
    if is_steady:
        _add_steady_steps(adjoint, S, j)

    # v = value - offset - z'a and w = z'S, where u = -dL/dv.
    z = row.design[j]
    row_bar.offset[j] += u
    if wants_design:
        add_multiple(u, a[:n], row_bar.design[j])
        add_times(S, w_bar, row_bar.design[j])
    add_multiple(u, z, r)
    # B gains z w_bar', in the coordinates from before the rotation.
    pivot, target, first, normal, weight = pop_rotation(tape)
    reflect(B[n:], first, normal, weight, 0.0)
    reflect_and_add(B[:n], first, normal, weight, z, w_bar)
    if pivot != target:
        swap_columns(B, pivot, target)
    row_bar.sds[j] += w_bar[last]


@portable
def _undo_ordinary_update(
    r: Array, B: Array, rho: Array, w_bar: Array, K: Array, s: float, v: float, c: float
) -> float:
    """a <- a + K v, S <- S - K w', and L gains -c (log s + v^2 / (2 s^2)), for K = S w / s^2.

    The last column is s's, and is then dropped. This fills in w_bar and the last column of B and of
    rho, and returns -dL/dv.
    """
    last, score, K_r = len(rho) - 1, v / s, dot(K, r)
    rest = w_bar[:last]
    rest[:] = 0.0
    add_multiple(score / s, rho[:last], rest)
    add_transposed_times(-1.0, B, K, rest)
    w_bar[last] = (c * (score * score - 1.0) - v * K_r) / s
    for i in range(len(r)):
        B[i, last] = score * r[i]
    rho[last] = c * score
    return c * score / s - K_r


@portable
def _undo_flat_update(
    r: Array,
    B: Array,
    rho: Array,
    w_bar: Array,
    K: Array,
    w: Array,
    column: int,
    v: float,
    c: float,
    K_bar: Array,
) -> float:
    """a <- a + K v, S <- S - K w', and L gains -c log |s|, where s is in a flat `column`.

    The last column, which is the noise's, then takes the place of that one. The results are those
    of `_undo_ordinary_update`, and `K_bar` is work space.
    """
    n, last, s = len(r), len(rho) - 1, w[column]
    swap_columns(B, column, last)
    B[:, column] = 0.0
    for i in range(n):
        K_bar[i] = v * r[i] - dot(w, B[i])
    w_bar[:] = 0.0
    add_transposed_times(-1.0, B, K, w_bar)
    w_bar[column] = -(c + dot(K, K_bar)) / s
    for i in range(n):
        B[i, column] = K_bar[i] / s
    rho[column] = (c * v - dot(w, rho)) / s
    return -dot(K, r)


@portable
def undo_steady_row(
    adjoint: Adjoint,
    tape: Tape,
    taped_gains: int,
    c: float,
    row: Row,
    row_bar: Row,
    wants_design: int,
) -> None:
    """a <- a + K v for each element, where K and s are those of the last full row."""
    r, (m, n) = adjoint.r, row.design.shape
    spreads = view(tape.values, taped_gains, (m,))
    gains = view(tape.values, taped_gains + m, (m, n))
    for j in range(m - 1, -1, -1):
        v = pop_number(tape)
        a = view(tape.values, pop_floats(tape, n), (n,))
        precision = 1.0 / (spreads[j] * spreads[j])
        u = c * v * precision - dot(gains[j], r)
        add_multiple(v, r, adjoint.gain_bars[j])
        adjoint.log_spread_bars[j] += c * (v * v * precision - 1.0)
        row_bar.offset[j] += u
        if wants_design:
            add_multiple(u, a, row_bar.design[j])
        add_multiple(u, row.design[j], r)


@portable
def _add_steady_steps(adjoint: Adjoint, S: Array, j: int) -> None:
    """What they added to the derivatives in element j's K = S w / s^2 and log s goes to S and w."""
    n, last = len(adjoint.r), S.shape[1] - 1
    B, K, K_bar, s = adjoint.rows, adjoint.gain, adjoint.gain_bars[j], S[n, last]
    w_bar = B[n + 1]
    for column in range(last):
        w_bar[column] += _product_with_column(S, K_bar, column) / (s * s)
    w_bar[last] += (adjoint.log_spread_bars[j] - dot(K, K_bar)) / s
    for i in range(n):
        B[i, last] += K_bar[i] / s
    K_bar[:] = 0.0
    adjoint.log_spread_bars[j] = 0.0


@portable
def _smoothed_coordinates(S: Array, r: Array, rho: Array) -> None:
    """rho = S'r, since steady steps do not carry it. What is still vague then, no row has seen."""
    for column in range(len(rho)):
        rho[column] = _product_with_column(S, r, column)


@portable
def _product_with_column(S: Array, vector: Array, column: int) -> float:
    """Along a vague coordinate that no row sees, it is rounding error, and is set to zero."""
    total, terms = 0.0, 0.0
    for i in range(len(vector)):
        total += S[i, column] * vector[i]
        terms += abs(S[i, column] * vector[i])
    return 0.0 if abs(total) < FLAT_ROUNDING * terms else total
