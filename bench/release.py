"""Running a job under this checkout and under the released commit, each in a process of its own."""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

COMMIT = "0bed37695fa04e9f2583aa5eb832d5cd153ad482"
ROOT = Path(__file__).parents[1]


def released_python(given):
    """The interpreter given, or that of an environment which is set up once under build/."""
    folder = ROOT / "build" / "release"
    python = given or str(folder / "bin" / "python")
    if not given and not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        source = f"git+{ROOT.resolve().as_uri()}@{COMMIT}"
        subprocess.run([python, "-m", "pip", "install", "-q", source, "nilearn"], check=True)
        (folder / "ready").touch()
    return python


def without_checkout():
    """Return the environment for the release: one BLAS thread, and no way to this checkout."""
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    env.pop("PYTHONPATH", None)
    return env


def in_process(python, script, *arguments):
    """What `report` printed there, on one BLAS thread; or None if the release failed."""
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    if python != sys.executable:
        env = without_checkout()
    command = [python, script, "one", *map(str, arguments)]
    done = subprocess.run(command, env=env, text=True, capture_output=True)
    if done.returncode and python == sys.executable:
        raise RuntimeError(done.stderr)
    return None if done.returncode else json.loads(done.stdout.splitlines()[-1])


def peak_megabytes():
    """The most memory that this process has held. Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1e3


def report(job, repeats):
    """Time job(**options) over seeds, once a short run has compiled its loops."""
    warnings.simplefilter("ignore")
    job(rtol=0.3, max_n=32, rng=0, workers=1)
    times, converged = [], True
    for seed in reversed(range(repeats)):
        begun, answer = time.perf_counter(), job(rng=seed, workers=1)
        times.append(time.perf_counter() - begun)
        converged &= answer.converged
    low, high = (np.ravel(edge).tolist() for edge in answer.confidence_interval(0.99))
    summary = {"seconds": np.median(times), "converged": converged, "megabytes": peak_megabytes()}
    print(
        json.dumps(summary | {"value": np.ravel(answer.value).tolist(), "low": low, "high": high})
    )
