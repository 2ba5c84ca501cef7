"""The commands of a job that is run again and again."""

import json
import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .study_flags import Engine

Stored = Annotated[str, Argument(metavar="RUN", help="The folder or catalog prefix of a run.")]


def nightly(
    config: Annotated[Path, Argument(metavar="SETTINGS", help="YAML settings with a `nightly` section.")],
    source: Annotated[str | None, Option("--input", metavar="INPUT", help="Instead of nightly.input.")] = None,
    out: Annotated[str | None, Option(metavar="RUN", help="Instead of nightly.out.")] = None,
    summary: Annotated[Path | None, Option(metavar="FILE", help="Write the summary here, even on failure.")] = None,
    accept_drift: Annotated[bool, Option("--accept-drift", help="Publish although the input has drifted.")] = False,
    engine: Engine = None,
    refresh: Annotated[bool, Option("--refresh", help="Fit the models anew, and impute every record.")] = False,
) -> None:
    """Impute, check, publish, pool and release. Logs JSON lines to standard error, and prints a JSON summary."""
    from ..workflows.nightly.events import LOG
    from ..workflows.nightly.job import run_nightly

    LOG.addHandler(handler := logging.StreamHandler())
    LOG.setLevel(logging.INFO)
    try:
        record = run_nightly(config, {"engine": engine}, source, out, summary, accept_drift, refresh)
    finally:
        LOG.removeHandler(handler)
    print(json.dumps(record, indent=1))


def runs(run: Stored, engine: Engine = None) -> None:
    """List the runs that a place keeps. Other commands read an earlier one as RUN@NUMBER."""
    from ..workflows.load import list_runs

    print(list_runs(run, engine or "auto").dropna(axis=1, how="all").to_string(index=False))


def rollback(
    run: Annotated[str, Argument(metavar="RUN@NUMBER", help="The earlier run, as `srmi runs` numbers it.")],
    engine: Engine = None,
) -> None:
    """Make an earlier run current again, with its results, models and baseline."""
    from ..workflows.nightly.undoing import roll_back

    done = roll_back(run, engine or "auto")
    print(f"Run {done['restores']} is current again, as number {done['number']}.")
    if done["left_to_run"]:
        print("The latest versions of its bare tables are still of a later run. To bring them back, run in Spark:")
        print(*done["left_to_run"], sep="\n")


def prune(
    run: Stored,
    keep: Annotated[int, Option(metavar="N", help="How many runs to keep, the current one included.")],
    engine: Engine = None,
) -> None:
    """Drop the earlier runs, and erase what only they held. This cannot be undone."""
    from ..workflows.nightly.undoing import prune_runs

    done = prune_runs(run, keep, engine or "auto")
    kept = ", ".join(map(str, done["kept"]))
    print(f"Dropped {len(done['dropped'])} run(s), and kept number {kept}.", *done["notes"])
    if done["left_to_erase"]:
        print("The store did not let us erase all that they held. This does:", *done["left_to_erase"], sep="\n")


def history(
    run: Stored,
    to: Annotated[str, Option(metavar="FILE", help="The HTML page to write.")] = "history.html",
    engine: Engine = None,
) -> None:
    """Write one page on all nights: rows, nonresponse, gates, estimates and time."""
    from ..workflows.nightly.history import history_page

    history_page(run, to, engine or "auto")
    print(f"Wrote {to}.")


def apply(
    run: Stored,
    source: Annotated[str, Argument(metavar="INPUT", help="The new rows.")],
    out: Annotated[str, Option(metavar="NEW_RUN", help="Where to write their completed tables.")],
    seed: Annotated[int | None, Option(help="Seed (default: random, and recorded).")] = None,
    engine: Engine = None,
    scratch: Annotated[str | None, Option(metavar="PLACE", help="Where Spark keeps its working state.")] = None,
) -> None:
    """Impute new rows with a run's models, without refitting."""
    from ..engine.progress import progress_bar
    from ..workflows.apply_models import apply_with
    from ..workflows.load import load_run

    with progress_bar(None) as report:
        new = apply_with(load_run(run), source, {"seed": seed, "engine": engine, "scratch": scratch}, out, report)
    print(f"{new.summary()}\n\nWrote {new.m} Delta table(s) and the manifest to {out}.")
