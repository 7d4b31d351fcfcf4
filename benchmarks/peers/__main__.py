"""Trains one library on one job, and prints its clock's record as JSON."""

import contextlib
import importlib
import json
import sys

from benchmarks.peers.job import Clock, Job, Stop

job = Job(**json.loads(sys.argv[2]))
train, clock = importlib.import_module(f"benchmarks.peers.in_{sys.argv[1]}").train, Clock(job)
with contextlib.suppress(Stop):
    train(job, clock)
print("\n" + json.dumps(clock.record))
