"""Run a peer in an environment of its own, installed from PyPI on first use."""

import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
# `particles` needs NumPy 1, `pypomp` brings JAX, and pymc-extras pins PyMC.
REQUIREMENTS = {
    "particles": "particles==0.4",
    "pypomp": "pypomp==1.2.0",
    "pymc_extras": "pymc-extras==0.15.1",
}


def ask(peer, script=None, **job):
    """The peer's answer to a job. Both are JSON."""
    home = Path(os.environ.get("PEER_ENVIRONMENTS", ROOT / ".venv-peers")) / peer
    python = home / "bin" / "python"
    if not (home / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", home], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", REQUIREMENTS[peer]], check=True)
        (home / "installed").touch()
    command = [python, HERE / (f"run_{peer}_{script}.py" if script else f"run_{peer}.py")]
    done = subprocess.run(
        command, input=json.dumps(job), stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])
