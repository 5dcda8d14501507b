"""Run the Python blocks of each Markdown page, in order, as one script in an empty folder."""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def run(page):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.M | re.S)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "page.py").write_text("\n".join(blocks))
        environment = os.environ | {"MPLBACKEND": "agg", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(
            [sys.executable, "page.py"], cwd=folder, env=environment, capture_output=True, text=True
        )
    print(f"{page}: {len(blocks)} blocks", f"FAILED\n{done.stderr}" if done.returncode else "ran")
    return done.returncode


with ThreadPoolExecutor(2) as pool:
    sys.exit(any(list(pool.map(run, map(Path, sys.argv[1:])))))
