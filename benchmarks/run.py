"""All benchmarks, or the sections named: python benchmarks/run.py [SECTION ...]

Every target is a ratio measured in this one run. Keep the machine otherwise idle.
"""

import sys
import time

import timing  # noqa: F401 (imports Firedrake without showing it the arguments)

# isort: split
import against_peers
import against_plain
import cliffs
import combinations
import errors
import features
import gradients
import high_order
import limits
import models
import noises
import questions
import scaling
import schemes
import sizes
import split
import steering
import systems

from stochdg._base import native

SECTIONS = {
    "plain": against_plain.rows,
    "lognormal": against_plain.lognormal_rows,
    "peers": against_peers.rows,
    "white-noise": against_peers.white_noise_rows,
    "high-order": high_order.rows,
    "ranks": scaling.rank_rows,
    "split": split.speed_rows,
    "split-messages": split.message_rows,
    "split-iterations": split.iteration_rows,
    "split-size": split.size_rows,
    "growth": scaling.growth_rows,
    "size": scaling.size_rows,
    "start": scaling.start_rows,
    "limits": limits.rows,
    "errors": errors.rows,
    "questions": questions.rows,
    "steering": steering.rows,
    "gradients": gradients.rows,
    "models": models.rows,
    "noises": noises.rows,
    "cliffs": cliffs.rows,
    "sizes": sizes.rows,
    "combinations": combinations.rows,
    "features": features.rows,
    "schemes": schemes.rows,
    "systems": systems.rows,
}
if unknown := set(sys.argv[1:]) - SECTIONS.keys():
    sys.exit(f"{__doc__}\nUnknown: {', '.join(unknown)}. The sections are {', '.join(SECTIONS)}.")

started = time.monotonic()
print(f"One core with {native.simd()[0]}, unless a row says otherwise. All of it takes about an hour and a half.\n")
print("| work | measured | target | detail |\n| --- | --- | --- | --- |")
for section in sys.argv[1:] or SECTIONS:
    for name, value, target, is_met, detail in SECTIONS[section]():
        print(
            f"| {name} | {value} | {target}{'' if is_met is None else ', met' if is_met else ', MISSED'} | {detail} |",
            flush=True,
        )
print(f"\nThat took {(time.monotonic() - started) / 60:.1f} minutes.")
