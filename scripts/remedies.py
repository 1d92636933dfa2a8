"""Take the remedies that poor builds print: `python -m scripts.remedies [COUNT [FIRST]]`.

Each generated problem is built, its file is edited as the advice says, and it is built again. The
exit status is 1 if one gets no remedy, or does not get what was promised.

The builds leave out `block`, which takes minutes after a poor proof and is no edit of the file.
"""

import sys
import tempfile
import time
from unittest.mock import patch

from joblib import Parallel, delayed

from tests.support.poor import follow, poor_text


def attempt(seed):
    no_blocks = patch("lcmpc_explicit.controllers.block.kind._ADDS_BLOCKS", False)
    with tempfile.TemporaryDirectory() as folder, no_blocks:
        text = poor_text(seed)
        began = time.process_time()
        words, broken = follow(text, folder)
    seconds = time.process_time() - began
    return seed, f"{text.splitlines()[0]}, {seconds:.0f} s", words, broken


count, first = (int(word) for word in [*sys.argv[1:], *["30", "0"][len(sys.argv) - 1 :]])
work = Parallel(-1, batch_size=1, return_as="generator_unordered")
kept = 0
for seed, name, words, broken in work(delayed(attempt)(first + k) for k in range(count)):
    print(f"{seed}, {name}: {broken or 'as promised'}\n  {words}", flush=True)
    kept += not broken
print(f"{kept} of {count} got what was promised")
sys.exit(kept < count)
