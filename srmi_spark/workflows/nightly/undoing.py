"""Making an earlier run current again, and dropping earlier runs for good."""

import os
import shlex
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ...engine.locations import Location, locate
from ...spec.errors import SrmiError
from ...tables import s3
from ...tables.runs.history import Manifest, number_of
from ...tables.runs.locks import Confirm, locked
from ...tables.runs.manifest import find_manifest, keep_latest, make_current, replaced_run
from ...tables.sources import cluster
from .events import now
from .place import NightlyPlace, scratch_name


@contextmanager
def _writing(where: Location, engine: str) -> Iterator[tuple[NightlyPlace, Manifest, Confirm]]:
    find_manifest(where, engine)  # for its error, before a lock is left in a mistyped place
    place = NightlyPlace(replace(where, number=None), engine)
    with locked(place.location, place.store) as confirm:
        current = replaced_run(place.documents)
        assert current
        place.read()
        yield place, current, confirm


def roll_back(run: str | os.PathLike[str], engine: str) -> dict[str, Any]:
    if (where := locate(run, "run")).number is None:
        raise SrmiError(f"Name the run to go back to, such as '{where.name}@3'. `srmi runs` lists them.")
    with _writing(where, engine) as (place, current, confirm):
        manifest = current
        if where.number == number_of(current) and "restores" not in current:
            raise SrmiError(f"Run {where.number} is the current one. `srmi runs` lists the earlier ones.")
        if where.number not in (number_of(current), current.get("restores")):  # else a rollback is being completed
            later = [each for each in place.runs(current) if number_of(each) > where.number]
            earlier = find_manifest(where, engine)
            keys = ("content", "modelled_content")
            undone = {each[key] for each in later for key in keys if key in each} - set(map(earlier.get, keys))
            place.mark_results()
            manifest = make_current(earlier | {"undone": sorted(undone)}, current, place.documents, confirm)
        number, restored = number_of(manifest), manifest["restores"]
        if place.books.get("results_of_run") != number:
            place.show_results(number, place.results_of(restored), place.books.get("analyses", {}).get(str(restored)))
        if place.books.get("long"):
            place.show_long(manifest)
        left = place.restore(manifest)
        if manifest is not current and place.books:
            entry = {"started": now(), "status": "rolled back", "run": number, "rows": manifest["rows"]}
            place.log_night(entry | {"note": f"Run {restored} is current again."})
        elif place.books:
            place.note()
    return {"location": where.name, "number": number, "restores": restored, "left_to_run": left}


def prune_runs(run: str | os.PathLike[str], keep: int, engine: str) -> dict[str, Any]:
    if isinstance(keep, bool) or not isinstance(keep, int) or keep < 1:
        raise SrmiError("keep: give the number of runs to keep, the current one included, so at least 1.")
    if (where := locate(run, "run")).number is not None:
        raise SrmiError(f"Name the place, '{where.name}', and not one of its runs. The latest runs are kept.")
    with _writing(where, engine) as (place, current, confirm):
        scratches = {each["settings"].get("scratch") for each in place.runs(current) if "settings" in each}
        manifest = keep_latest(current, keep, place.documents, confirm)
        left = place.erase(manifest)
        for scratch in filter(None, scratches):
            left += _clear_scratch(locate(scratch, "scratch"), where)
        if place.books:
            place.note()
        notes = place.not_erased()
    listed = [[each["number"] for each in one.get("earlier", ())] for one in (current, manifest)]
    dropped, kept = [number for number in listed[0] if number not in listed[1]], [*listed[1], number_of(manifest)]
    return {"location": where.name, "kept": kept, "dropped": dropped, "left_to_erase": left, "notes": notes}


def _clear_scratch(scratch: Location, run: Location) -> list[str]:
    """Only the part that this place's job made, since a run that came from someone else may name any place."""
    if not scratch.name.rstrip("`").endswith(scratch_name(run)):
        return []
    if scratch.kind == "path":
        shutil.rmtree(scratch.name, ignore_errors=True)
    elif scratch.by_driver():
        s3.remove(scratch)
    elif scratch.kind == "table":
        cluster(scratch.spelled).clear_scratch()
    elif not cluster().remove(scratch):
        return [f"hadoop fs -rm -r -f -skipTrash {shlex.quote(scratch.name)}"]
    return []
