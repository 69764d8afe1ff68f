"""Running each measurement in a fresh process, so that it pays for its own compiling and memory."""

import importlib
import json
import os
import resource
import subprocess
import sys
import warnings

_QUIET = {"TF_CPP_MIN_LOG_LEVEL": "3", "TF_ENABLE_ONEDNN_OPTS": "0"}


def isolated(function, *arguments):
    """The dict that `"module.function"` returns, with `"peak"`, its process's memory in MB."""
    command = [sys.executable, "-m", __name__, function, json.dumps(arguments)]
    done = subprocess.run(command, env=_QUIET | os.environ, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def peak_megabytes():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


if __name__ == "__main__":
    module, name = sys.argv[1].split(".")
    function = getattr(importlib.import_module(f"benchmarks.{module}"), name)
    warnings.simplefilter("ignore")  # short runs are unconverged on purpose
    figures = function(*json.loads(sys.argv[2]))
    print(json.dumps({**figures, "peak": peak_megabytes()}))
