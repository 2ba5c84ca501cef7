"""A stored run: m Delta tables, and a manifest that is committed last and names their versions."""

import json
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ...engine.locations import Location, nearest_path
from ...engine.protocol import Table
from ...spec.errors import SrmiError
from ..delta_types import dump_schema, load_schema
from ..imputed_mask import DIGESTS, record_schema
from ..local_store import LocalStore, check_delta_path
from ..sources import Store, choose_engine, store, store_at
from . import history
from .documents import Documents
from .history import Manifest, table_place
from .locks import Confirm
from .manifest_schema import ManifestSchema
from .ownership import PARTS, check_folder, check_ours
from .writing import write_tables

FORMAT_VERSION = 1
FILE_NAME = "manifest.json"
_TABLES = re.compile(r"imp_\d+|gaps|models")
_OF_THE_PLACE = (
    "gaps",
    "models",
    "number",
    "earlier",
    "restores",
    "undone",
)  # not carried over when a run is saved elsewhere


def check_destination(place: Location, engine: str) -> None:
    """Before any work, so that a mistyped destination costs nothing and overwrites nothing."""
    if place.kind != "path":
        if place.by_driver(choose_engine(engine, place, 0)):
            LocalStore().check_writable(place)
        return
    check_delta_path(place, writing=True)
    path = Path(place.name).absolute()
    nearest = next(folder for folder in (path, *path.parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise SrmiError(f"Cannot write to '{place.name}': '{nearest}' is not a folder that you may write in.")
    check_folder(place, LocalStore())
    if not replaced_run(Documents(place, LocalStore())):
        if nearest == path and not all(PARTS.fullmatch(entry.name) for entry in path.iterdir()):
            raise SrmiError(f"The folder '{place.name}' holds other files and is no run. Choose a new or empty one.")
        tables = filter(_TABLES.fullmatch, os.listdir(path) if nearest == path else ())
        check_ours(LocalStore(), place, *tables, or_files=False)


def replaced_run(documents: Documents) -> Manifest | None:
    """The manifest that a write would replace."""
    manifest = read_manifest(documents)
    if manifest and manifest.get("kind") == "release":
        name = documents.place.name
        raise SrmiError(f"'{name}' is a public release, which must never hold other data. Write elsewhere.")
    return manifest


@dataclass(frozen=True)
class Contents:
    """`gaps` is the record of `tables.gaps`, and `models` the encoded last draws. A release has neither."""

    manifest: Manifest
    tables: Sequence[Table]
    gaps: Table | None = None
    models: bytes | None = None


def write_run(
    run: Contents,
    place: Location,
    to: Store,
    report: Callable[[str, float], None],
    confirm: Confirm,
    keep_runs: int | None = None,
) -> Manifest:
    """The caller holds the place's lock. Until the manifest is committed, readers get the previous run."""
    documents = Documents.of(place, to)
    if place.kind != "path":
        extras = [name for name in ("gaps", "models") if getattr(run, name) is not None]
        check_ours(
            documents.store, place, "manifest", *extras, *(f"imp_{index + 1}" for index in range(len(run.tables)))
        )
    if run.manifest.get("kind") != "imputation" and (run.gaps or run.models or to.exists(place.child("gaps"))):
        raise SrmiError(f"'{place.name}' holds confidential imputed data. Write a release to a new place.")
    revision = documents.revision("manifest")
    previous, schema = replaced_run(documents), dump_schema(run.tables[0].schema)
    manifest = {"format_version": FORMAT_VERSION, **{k: v for k, v in run.manifest.items() if k not in _OF_THE_PLACE}}
    names = [f"imp_{number}" for number in range(1, len(run.tables) + 1)]
    for name in names:
        history.reinstate(place, name)
    tables = dict(zip(names, run.tables, strict=True)) | ({} if run.gaps is None else {"gaps": run.gaps})
    versions = write_tables(tables, load_schema(schema), place, to, report)
    manifest |= {"tables": [{"name": name, "version": versions[name]} for name in names], "schema": schema}
    if run.gaps is not None:
        manifest["gaps"] = {"version": versions["gaps"]} | (
            {"digests": True} if DIGESTS[0] in run.gaps.schema.names else {}
        )
    if run.models is not None:
        manifest["models"] = {"version": documents.write_bytes("models", run.models)}
    _check(json.loads(json.dumps(manifest)), place)
    report("Committing the manifest", 1)
    confirm()
    if previous:
        manifest |= _following(previous, documents, keep_runs)
    documents.write("manifest", manifest, revision)
    history.retire_beyond(len(names), documents)
    return manifest


def _following(previous: Manifest, documents: Documents, keep_runs: int | None = None) -> dict[str, Any]:
    earlier = history.archive(previous, documents)
    return {"number": earlier[-1]["number"] + 1, "earlier": earlier[1 - keep_runs if keep_runs else 0 :]}


def make_current(earlier: Manifest, current: Manifest, documents: Documents, confirm: Confirm) -> Manifest:
    """An earlier run's manifest under the next number, in one commit. The caller holds the place's lock."""
    place, revision = documents.place, documents.revision("manifest")
    for name, version in history.versions_in(earlier).items():
        documents.store.read(table_place(place, name), version, confined=True)  # or none would open afterwards
        history.reinstate(place, name)
    confirm()
    manifest = earlier | {"restores": history.number_of(earlier)} | _following(current, documents)
    documents.write("manifest", manifest, revision)
    return manifest


def keep_latest(current: Manifest, runs: int, documents: Documents, confirm: Confirm) -> Manifest:
    """Take all others off the list. Their files stay until they are erased."""
    if len(earlier := current.get("earlier", ())) < runs:
        return current
    revision, manifest = documents.revision("manifest"), current | {"earlier": earlier[len(earlier) + 1 - runs :]}
    confirm()
    documents.write("manifest", manifest, revision)
    return manifest


def is_run(place: Location, engine: str) -> bool:
    if place.kind == "path":
        return Path(place.name, FILE_NAME).is_file()
    return store_at(place, engine).exists(place.child("manifest"))


def documents_at(place: Location, engine: str) -> Documents:
    return Documents(place, store_at(place, engine))


def find_manifest(place: Location, engine: str) -> Manifest:
    """That of the current run, or of the earlier one that the place names."""
    documents, number = documents_at(place, engine), place.number
    check_folder(place, documents.store)
    if not (manifest := read_manifest(documents)):
        hint = (place.kind == "path" and nearest_path(Path(place.name))) or " Did `srmi impute` finish?"
        raise SrmiError(f"There is no run at '{place.name}': it has no manifest.{hint}")
    if number is None or number == manifest.get("number", 1):
        return manifest
    listed = next((each for each in manifest.get("earlier", ()) if each["number"] == number), None)
    if not (earlier := listed and read_manifest(documents, listed)):
        raise SrmiError(f"'{place.name}' keeps no run number {number}. `srmi runs` lists those that it keeps.")
    return earlier


def read_run(place: Location, engine: str, scratch: str | None = None) -> tuple[Manifest, list[Table]]:
    manifest, stored_bytes = find_manifest(place, engine), 0
    places = [table_place(place, table["name"]) for table in manifest["tables"]]
    if place.by_driver(engine) and LocalStore().exists(places[0]):
        stored_bytes = LocalStore().size(places[0])
    tables, schema = store(choose_engine(engine, place, stored_bytes), scratch), load_schema(manifest["schema"])
    return manifest, [tables.read(p, t["version"], schema)[0] for p, t in zip(places, manifest["tables"], strict=True)]


def read_gaps(place: Location, manifest: Manifest, engine: str, scratch: str | None = None) -> Table | None:
    if "gaps" not in manifest:
        return None
    schema = record_schema(
        len(manifest["tables"]), manifest["settings"].get("id"), manifest["gaps"].get("digests", False)
    )
    return store(engine, scratch).read(place.child("gaps"), manifest["gaps"]["version"], schema)[0]


def read_models(place: Location, manifest: Manifest, engine: str) -> bytes | None:
    if "models" not in manifest:
        return None
    return documents_at(place, engine).read_bytes("models", manifest["models"]["version"])


def read_manifest(documents: Documents, earlier: dict[str, Any] | None = None) -> Manifest | None:
    try:
        manifest = history.read_earlier(earlier, documents) if earlier else documents.read("manifest")
    except SrmiError:
        raise
    except (ValueError, KeyError, OSError):
        raise _damaged(documents.place) from None
    if manifest is not None:
        _check(manifest, documents.place)
    return manifest


def _check(manifest: Any, place: Location) -> None:
    if isinstance(manifest, dict) and type(found := manifest.get("format_version")) is int and found > FORMAT_VERSION:
        raise SrmiError(f"A newer srmi_spark wrote the run at '{place.name}'. Upgrade to open it.")
    try:
        ManifestSchema.model_validate(manifest)
    except ValidationError as error:
        raise _damaged(place, *error.errors()[0]["loc"][:1]) from None


def _damaged(place: Location, field: object = None) -> SrmiError:
    where = f" in its field `{field}`" if field else ""
    return SrmiError(f"The manifest at '{place.name}' is damaged{where}, or is not that of a run.")
