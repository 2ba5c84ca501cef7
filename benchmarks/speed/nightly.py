"""A night with 1% of its rows changed, against the full run before it: nightly.py [TABLE [ROWS [ENGINE [M]]]].

Of that 1%, a third is new, a third has one value corrected, and a third is deleted. Both nights run the whole job,
with its gates, one analysis and the long table, in a process that has started already.
"""

import json
import logging
import shutil
import sys
import time
from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd
import psutil
from common import WORK, table

import srmi_spark as srmi


def processor_seconds():
    """With those of the JVM and its workers."""
    total = 0
    for each in [psutil.Process(), *psutil.Process().children(True)]:
        with suppress(psutil.NoSuchProcess):
            total += sum(each.cpu_times()[:4])
    return total


class Doings(logging.Handler):
    def __init__(self):
        super().__init__()
        self.seconds, self.doing, self.since = Counter(), "", processor_seconds()

    def emit(self, record):
        if (event := json.loads(record.getMessage()))["event"] in ("progress", "finished"):
            self.seconds[self.doing] += (now := processor_seconds()) - self.since
            self.doing, self.since = event.get("doing", "").rstrip("0123456789of "), now


def night(settings):
    logger, start = logging.getLogger("srmi_spark.nightly"), time.perf_counter()
    logger.setLevel(logging.INFO)
    logger.handlers = [doings := Doings()]
    summary = srmi.nightly(settings)
    seconds = np.array([time.perf_counter() - start, doings.seconds.total()])
    print(summary["models"]["message"], summary.get("records", ""))
    print(f"  {seconds[0]:.1f} s; processor {seconds[1]:.1f} s")
    print("  " + "; ".join(f"{doing} {spent:.1f}" for doing, spent in doings.seconds.items() if doing), flush=True)
    return seconds


def main(name="survey", rows=1_000_000, engine="local", m=5):
    frame, folder, third = pd.read_parquet(table(name, int(rows))), WORK / "nightly", int(rows) // 300
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    places = {"input": str(feed := folder / "feed.parquet"), "out": str(folder / "run"), "keep_imputed": True}
    settings = {"id": "id", "m": int(m), "seed": 1, "engine": engine, "analyses": [{"mean": "v10"}], "nightly": places}
    frame[:-third].to_parquet(feed, index=False)
    full = night(settings)
    chosen = np.random.default_rng(0).permutation(len(frame) - third)
    frame.loc[chosen[:third], "v0"] += 0.1
    frame.drop(chosen[third : 2 * third]).to_parquet(feed, index=False)
    print("Share of the full run: {:.2f}; of its processor time {:.2f}".format(*night(settings) / full))


if __name__ == "__main__":
    main(*sys.argv[1:])
