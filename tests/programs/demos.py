"""Run some demos at their small sizes, in one process to save importing Firedrake for each."""

import runpy
import sys

import stochdg as sd

for demo in sys.argv[1:]:
    sd.print_once(f"== {demo}")
    sys.argv = [demo, "--small"]
    runpy.run_path(demo, run_name="__main__")
