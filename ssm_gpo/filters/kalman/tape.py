"""A stack of floats, on which the Kalman filter leaves what its reverse pass will need."""

from typing import NamedTuple

from ssm_gpo._types import Array
from ssm_gpo.compiler.native.calling import Floats, Integer, Integers
from ssm_gpo.filters.kalman.algebra import copy, copy_block, portable, view

# What `push_rotation` leaves besides the normal.
ROTATION_FLOATS = 5


class Tape(NamedTuple):
    """Nothing may be pushed unless it `is_kept`. Each `pop` undoes the `push` of the same name."""

    is_kept: Integer
    values: Floats
    # One number: how many of the values are in use.
    end: Integers
    # Over points and steps, what that was after each step.
    step_ends: Integers


class Stretch(NamedTuple):
    """The steps from `first` on that fit on one tape, whether or not it is kept."""

    first: Integer
    # The floats that each point may use, and the most that a full and a steady step need.
    room: Integer
    full_floats: Integer
    steady_floats: Integer
    # One number: the step to stop before. The loop lowers it if the room runs out.
    stop: Integers


@portable
def push_number(tape: Tape, number: float) -> None:
    tape.values[tape.end[0]] = number
    tape.end[0] += 1


@portable
def pop_number(tape: Tape) -> float:
    tape.end[0] -= 1
    return tape.values[tape.end[0]]


@portable
def pop_integer(tape: Tape) -> int:
    return int(pop_number(tape))


@portable
def push_vector(tape: Tape, vector: Array) -> None:
    copy(vector, view(tape.values, tape.end[0], (len(vector),)))
    tape.end[0] += len(vector)


@portable
def pop_floats(tape: Tape, count: int) -> int:
    """Undo `push_vector`, and return where the vector starts. The kernel cannot return a view."""
    tape.end[0] -= count
    return tape.end[0]


@portable
def push_variables(tape: Tape, mean: Array, matrix: Array, n_rows: int, width: int) -> None:
    """The first rows of a factor, in the columns that are in use."""
    push_vector(tape, mean[:n_rows])
    copy_block(matrix, view(tape.values, tape.end[0], (n_rows, width)))
    tape.end[0] += n_rows * width
    push_number(tape, width)


@portable
def pop_variables(tape: Tape, n_rows: int) -> tuple[Array, Array]:
    width = pop_integer(tape)
    matrix = view(tape.values, pop_floats(tape, n_rows * width), (n_rows, width))
    return view(tape.values, pop_floats(tape, n_rows), (n_rows,)), matrix


@portable
def push_rotation(
    tape: Tape, pivot: int, target: int, first: int, normal: Array, weight: float
) -> None:
    """A swap of two columns, and then `reflect` with these arguments."""
    push_vector(tape, normal)
    push_number(tape, len(normal))
    push_number(tape, weight)
    push_number(tape, first)
    push_number(tape, target)
    push_number(tape, pivot)


@portable
def pop_rotation(tape: Tape) -> tuple[int, int, int, Array, float]:
    pivot = pop_integer(tape)
    target = pop_integer(tape)
    first = pop_integer(tape)
    weight = pop_number(tape)
    length = pop_integer(tape)
    normal = view(tape.values, pop_floats(tape, length), (length,))
    return pivot, target, first, normal, weight
