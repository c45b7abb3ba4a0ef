"""Measurements that need new processes: other ranks, a peak of memory, or a cold start."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path


def in_new_processes(program, *runs, ranks=1, **variables):
    """The program gets the runs as JSON, and prints a line of JSON for each. Its memory is the peak so far."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("OMPI_", "PMIX_"))}
    environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1", **variables}
    launcher = ["mpiexec", "--use-hwthread-cpus", "--oversubscribe", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, program, json.dumps(runs)]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return list(map(json.loads, output.splitlines()))


def peak_megabytes():
    """Not from getrusage, whose peak a process inherits from its parent."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
