"""Build generated converters and attack them: `python -m scripts.converters [COUNT [FIRST]]`.

Each is built with no cells given, and every third on a random grid as well. A traceback, a
rejected proof or a false claim in closed loop is a fault, and makes the exit status 1.
"""

import sys
import traceback
from collections import Counter

from joblib import Parallel, delayed

from tests.support.converters import examine


def attempt(seed):
    try:
        return examine(seed)
    except Exception:
        return {"seed": seed, "fault": traceback.format_exc()}


count, first = (int(word) for word in [*sys.argv[1:], *["300", "0"][len(sys.argv) - 1 :]])
tally = Counter()
work = Parallel(-1, batch_size=1, return_as="generator_unordered")
for found in work(delayed(attempt)(seed) for seed in range(first, first + count)):
    print(found, flush=True)
    tally["converters"] += 1
    tally["faults"] += "fault" in found
    tally["without a cycle"] += "refused" in found
    tally["closed-loop runs"] += found.get("runs", 0)
    if found.get("states") == 2 and found["near"]:
        tally["two states, near the reference"] += 1
        tally["of those, at 95 % coverage or more"] += found["coverage"] >= 0.95
print(*(f"{number:9,} {what}" for what, number in tally.items()), sep="\n")
sys.exit(tally["faults"] > 0)
