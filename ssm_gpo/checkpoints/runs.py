"""The filter runs of a fit, kept so that a search can be handed their values again.

The first ones are in the checkpoint itself, which is rewritten whole. A large panel has too many
for that, so the later ones are added to a second file, in which nothing is written twice.
"""

import contextlib
import hashlib
from pathlib import Path

import numpy as np

from ssm_gpo._types import Array
from ssm_gpo.checkpoints.checkpoint import Checkpoint

# In floats, 64 MiB: the terms in the checkpoint itself. Writing them takes under a second.
_MOST_REWRITTEN = 2**23
# What is added to the checkpoint's name for the second file.
SUFFIX = ".runs"
_DIGEST_BYTES, _FLOAT = hashlib.sha256().digest_size, np.dtype("<f8")


class RunLog:
    """Runs are known by their number. Without a file, none is kept.

    Attributes
    ----------
    inherited : the runs of a search that cannot be replayed, as rows like those of `runs`.
    """

    def __init__(self, checkpoint: Checkpoint, n_coordinates: int, n_terms: int) -> None:
        """`n_terms` counts all that is kept of a run: its terms, and any gradient."""
        self._checkpoint, arrays = checkpoint, checkpoint.arrays
        # One row for each run: the point, the particle count and the log-likelihood.
        self._runs: list[Array] = list(arrays.get("runs", []))
        self._terms: list[Array] = list(arrays.get("terms", []))
        self.inherited = arrays.get("inherited", np.empty((0, n_coordinates + 2)))
        self._room, self._has_changed = max(_MOST_REWRITTEN // n_terms, 1), False
        self._later = checkpoint.path and _LaterRuns(checkpoint, self._room, n_terms)
        self._has_other_terms = "terms" not in arrays or arrays["terms"].shape[-1] != n_terms

    def inherit(self) -> None:
        """Set aside the runs of a file that lacks their terms, or the gradients after those."""
        if self._runs and self._has_other_terms:
            self.inherited = np.vstack([self.inherited, self._runs])
            self._runs, self._terms = [], []

    def logliks(self, first: int, points: Array, n_particles: int) -> list[float]:
        """Of the first few of these runs, those in the checkpoint itself. `first` is a number."""
        known = np.array(self._runs[first : first + len(points)]).reshape(-1, points.shape[1] + 2)
        is_same = np.array_equal(known[:, :-2], points[: len(known)])
        if is_same and np.all(known[:, -2] == n_particles):
            return known[:, -1].tolist()
        # Another machine or version rounds differently, so from here the paths part.
        del self._runs[first:], self._terms[first:]
        return []

    def terms(self, first: int, points: Array, n_particles: int) -> list[Array]:
        """Of the first few of these runs, as far as they are kept."""
        count = len(self.logliks(first, points, n_particles))
        found = self._terms[first : first + count]
        if self._later:
            found += self._later.read(first + len(found), points[len(found) :], n_particles)
        return found

    def add(
        self, first: int, points: Array, n_particles: int, terms: Array, logliks: Array
    ) -> None:
        if not self._later:
            return
        count = min(max(self._room - first, 0), len(points))
        if count:
            runs = np.column_stack([points, np.full(len(points), n_particles), logliks])
            self._runs[first : first + count], self._has_changed = runs[:count], True
            # After runs that have no terms, these would be taken for theirs.
            if len(self._terms) >= first:
                self._terms[first : first + count] = terms[:count].copy()
        # The later runs can be replayed only after all the first.
        self.save(force=count < len(points))
        self._later.write(first + count, points[count:], n_particles, terms[count:])

    def save(self, *, force: bool = False) -> None:
        """Unless it is forced, it waits for as long as keeps writing a small part of the time."""
        if self._has_changed and (force or self._checkpoint.is_due):
            arrays = {"runs": self._runs, "terms": self._terms, "inherited": self.inherited}
            self._checkpoint.save({name: np.array(x) for name, x in arrays.items()}, force=True)
            self._has_changed = False


class _LaterRuns:
    """A file with a record of fixed size for each run from the number `first` on.

    A record is a digest and then the terms. The digest is of the job, the run and those terms. So
    one that a crash has cut short, or that another job has left, is not taken for this run's.
    """

    def __init__(self, checkpoint: Checkpoint, first: int, n_terms: int) -> None:
        self._checkpoint, self._path = checkpoint, Path(f"{checkpoint.path}{SUFFIX}")
        self._first, self._size = first, _DIGEST_BYTES + _FLOAT.itemsize * n_terms
        # A job whose checkpoint was deleted starts again, whatever is left here.
        self._is_ours = bool(checkpoint.arrays) and self._path.is_file()

    def read(self, number: int, points: Array, n_particles: int) -> list[Array]:
        found: list[Array] = []
        if number < self._first or not self._is_ours:
            return found
        with contextlib.suppress(OSError), self._path.open("rb") as file:
            file.seek((number - self._first) * self._size)
            for own, point in enumerate(points, number):
                record = file.read(self._size)
                digest, terms = record[:_DIGEST_BYTES], record[_DIGEST_BYTES:]
                if digest != self._digest(own, point, n_particles, terms):
                    break
                found.append(np.frombuffer(terms, _FLOAT))
        return found

    def write(self, number: int, points: Array, n_particles: int, terms: Array) -> None:
        if not len(points):
            return
        try:
            # Only its owner may read it, as with the checkpoint.
            self._path.touch(mode=0o600)
            with self._path.open("r+b" if self._is_ours else "wb") as file:
                self._is_ours = True
                file.seek((number - self._first) * self._size)
                for own, (point, row) in enumerate(zip(points, terms, strict=True), number):
                    content = row.astype(_FLOAT).tobytes()
                    file.write(self._digest(own, point, n_particles, content) + content)
        except OSError as error:
            self._checkpoint.warn_unwritten(error)

    def _digest(self, number: int, point: Array, n_particles: int, terms: bytes) -> bytes:
        run = np.append([number, n_particles], point).astype(_FLOAT).tobytes()
        return hashlib.sha256(self._checkpoint.identity + run + terms).digest()
