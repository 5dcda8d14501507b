"""A job's progress on disk: a NumPy .npz of plain arrays with a JSON header, and no pickle."""

import hashlib
import io
import json
import os
import time
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ssm_gpo._errors import warn
from ssm_gpo._files import write_atomically
from ssm_gpo._seeds import resolve_seed
from ssm_gpo._types import Array, RandomSeed
from ssm_gpo.checkpoints.fingerprint import (
    LOWERING_VERSION,
    PROBE_TOLERANCE,
    are_plausible,
    data_digest,
    prior_probes,
    probe_values,
    structure_digest,
)
from ssm_gpo.filters.reference import was_quasi_random
from ssm_gpo.likelihood.function import Likelihood

FORMAT, FORMAT_VERSION = "ssm_gpo checkpoint", 3
# A job that keeps no gradients has nothing of the latest format, and stays in this one.
VERSION_WITHOUT_GRADIENTS = 2
# Writing takes at most about this share of the time.
_TIME_SHARE = 0.05


class Checkpoint:
    """Opens the file of this very job, or starts one. With no path, nothing is kept.

    Attributes
    ----------
    seed : the job's seed. With `random_seed=None` it is the one that the file was started with.
    arrays : what was last saved; empty for a new job.
    is_quasi_random : whether the job plans its particles for quasi-random noise.
    has_gradients : whether each run is kept with its gradient.
    identity : a digest of what the file's header says of the job.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        job: str,
        likelihood: Likelihood,
        settings: Mapping[str, Any],
        random_seed: RandomSeed,
        *,
        has_gradients: bool = False,
    ) -> None:
        self.seed, self.has_gradients = resolve_seed(random_seed), has_gradients
        self.arrays: dict[str, Array] = {}
        self.is_quasi_random = likelihood.is_quasi_random
        self.path = None if path is None else Path(path)
        self._next_write, self._has_warned = 0.0, False
        if self.path is None:
            return
        if not self.path.parent.is_dir():
            raise ValueError(
                f"The folder of the checkpoint {str(path)!r} does not exist. Create it."
            )
        stored, self.arrays = read_checkpoint(self.path) if self.path.exists() else (None, {})
        if stored is not None and random_seed is None:
            self.seed = stored["settings"]["random_seed"]
        if stored is not None:
            # A search that planned otherwise could not replay its runs.
            self.is_quasi_random = stored.get("quasi_random", was_quasi_random(likelihood.choices))
        # What "auto" chooses may change with a release, so the job is known by what was asked for.
        asked = {key: likelihood.options.get(key) for key in likelihood.settings()}
        settings = {**settings, **asked, "random_seed": self.seed}
        self._header = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION if has_gradients else VERSION_WITHOUT_GRADIENTS,
            "job": job,
            "data": data_digest(likelihood),
            "lowering": LOWERING_VERSION,
            "model": structure_digest(likelihood),
            "probes": probe_values(likelihood),
            "quasi_random": self.is_quasi_random,
            "settings": json.loads(json.dumps(settings, default=lambda x: np.asarray(x).tolist())),
        }
        goes_on = stored is not None and stored["format_version"] == self._header["format_version"]
        header = stored if goes_on else self._header
        self.identity = hashlib.sha256(json.dumps(header).encode()).digest()
        if stored is not None:
            self._check_same_job(stored, likelihood)

    @property
    def is_due(self) -> bool:
        """Whether `save` would write now, for a caller whose arrays are costly to gather."""
        return self.path is not None and time.monotonic() >= self._next_write

    def save(self, arrays: Mapping[str, Array], *, force: bool = False) -> None:
        """Call it as often as there is progress, and with `force` at the end."""
        if self.path is None or not (force or self.is_due):
            return
        start, buffer = time.monotonic(), io.BytesIO()
        header = np.frombuffer(json.dumps(self._header).encode(), dtype=np.uint8)
        np.savez(buffer, allow_pickle=False, header=header, **arrays)
        try:
            write_atomically(self.path, buffer.getvalue())
        except OSError as error:
            self.warn_unwritten(error)
        self._next_write = start + (time.monotonic() - start) / _TIME_SHARE

    def warn_unwritten(self, error: OSError) -> None:
        """Once for a job."""
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"The checkpoint {str(self.path)!r} could not be written ({error}). The work "
                "goes on, and the last checkpoint that was written is intact."
            )

    def _check_same_job(self, stored: dict[str, Any], likelihood: Likelihood) -> None:
        ours = self._header
        is_comparable = stored.get("lowering", 1) == LOWERING_VERSION
        if stored["job"] != ours["job"]:
            self._refuse(f"ssm.{stored['job']}, not ssm.{ours['job']}")
        if stored["model"] != ours["model"] and is_comparable:
            self._refuse("another model")
        if stored["data"] != ours["data"]:
            self._refuse("other data")
        for key in ours["settings"] | stored["settings"]:
            before, now = stored["settings"].get(key), ours["settings"].get(key)
            if before != now:
                self._refuse(f"other settings ({key} was {before!r}, and is now {now!r})")
        is_same = _are_same(stored["probes"], ours["probes"])
        is_alike = not is_comparable and len(stored["probes"]) == len(ours["probes"])
        if not is_same and not (is_alike and are_plausible(stored["probes"], likelihood)):
            self._refuse("another model, or other priors")
        if not is_same or stored["model"] != ours["model"]:
            warn(
                f"The checkpoint {str(self.path)!r} is from a release that compiled this model in "
                "another way, so they could be compared only at a few points. They agree there, "
                "and the job resumes. If the model has changed since, delete the checkpoint."
            )

    def _refuse(self, source: str) -> NoReturn:
        raise ValueError(
            f"The checkpoint {str(self.path)!r} was written for {source}, and is left as it is. "
            "Repeat the call that wrote it, or choose another path."
        )


def in_stored_coordinates(
    likelihood: Likelihood, path: str | os.PathLike[str] | None
) -> Likelihood:
    """A job goes on in the coordinates that it began in."""
    if path is None or not Path(path).is_file():
        return likelihood
    stored = read_checkpoint(Path(path))[0]["probes"]

    def matches(candidate: Likelihood) -> bool:
        probes = prior_probes(candidate)
        return _are_same(stored[: len(probes)], probes)

    if matches(likelihood):
        return likelihood
    return older if matches(older := likelihood.with_pymc_transforms()) else likelihood


def lacks_setting(path: str | os.PathLike[str] | None, key: str) -> bool:
    """Whether there is a stored job, begun by a release that had no such setting."""
    is_stored = path is not None and Path(path).is_file()
    return is_stored and key not in read_checkpoint(Path(path or ""))[0]["settings"]


def _are_same(a: list[float], b: list[float]) -> bool:
    return len(a) == len(b) and np.allclose(a, b, rtol=PROBE_TOLERANCE, atol=0)


def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays."""
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        is_ours = header["format"] == FORMAT
    except (
        OSError,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        NotImplementedError,
        zipfile.BadZipFile,
    ):
        is_ours = False
    if not is_ours:
        raise ValueError(
            f"{str(path)!r} is not a checkpoint of ssm_gpo, or is damaged, and is left as it is. "
            "Choose another path, or delete it to start again."
        )
    if header["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint {str(path)!r} has format {header['format_version']}, and this ssm_gpo "
            f"reads up to {FORMAT_VERSION}. Upgrade ssm_gpo."
        )
    return header, arrays
