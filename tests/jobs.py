"""Jobs for the benchmarks' workers. A new process imports them, so this file avoids JAX."""

import os
import time

from benchmarks.harness.workers import ALONE


def takes_turns(pause):
    time.sleep(pause)
    yield {"compiled": time.time()}
    yield ALONE
    yield {"began": time.time()}
    time.sleep(0.1)
    yield {"ended": time.time()}


def raises():
    raise ValueError("no data")


def dies():
    os._exit(3)


def hangs():
    yield {"pid": os.getpid()}
    time.sleep(600)
