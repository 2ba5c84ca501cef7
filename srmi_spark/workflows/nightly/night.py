"""One night: impute, check, publish, pool and release. Each stage runs only if what it depends on changed."""

import secrets
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

from ... import __version__
from ...analysis.results_table import check_results_place, results_file
from ...diagnostics.feed.description import Feed, describe_feed
from ...diagnostics.feed.drift import ACCEPT, drift_gates, estimate_gate, hidden_noise
from ...diagnostics.gates import Verdict, run_gates
from ...engine.locations import Location
from ...engine.protocol import Arranged
from ...engine.session import active_session, get_session
from ...release.release_plan import check_release
from ...samplers.common.output import output_schema
from ...spec.decisions import Decision, warning_texts
from ...spec.errors import SrmiError, unknown_column
from ...spec.plan import Plan
from ...spec.settings import Settings
from ...tables.frames import index_columns
from ...tables.runs.checkpoints import Checkpoints, Journal, UnusableCheckpoint
from ...tables.runs.history import Manifest, number_of, retire_beyond
from ...tables.runs.locks import Confirm, locked
from ...tables.runs.long_table import LONG
from ...tables.runs.manifest import replaced_run
from ...tables.sources import Source, cluster, input_stamp, store_of
from ..impute import checked_plan, impute_planned, open_for, sampler_of
from ..load import load_run
from ..run_data import RunData
from .changes import Records, Refit, held
from .content import content_key, key_of
from .events import log
from .keeping import NOT_OF_THE_TABLES, updated
from .place import NightlyPlace, identity
from .releasing import release_once
from .results import Results, analyses_key, check_analyses, pooled

_MOST_SWEEPS, _FEW_ROWS = 200, 100_000


def patient(settings: Settings, rows: int) -> Settings:
    """Where sweeps are cheap, slow chains go on for longer before the R-hat gate refuses a night."""
    left_open = settings.sampler == "chained" and not (settings.iterations or settings.max_iterations)
    if left_open and rows <= _FEW_ROWS and settings.nightly.gates.r_hat:
        return settings.model_copy(update={"max_iterations": _MOST_SWEEPS})
    return settings


class Night:
    """Fills in `record`, the summary, as it goes."""

    def __init__(
        self, settings: Settings, source: str, out: Location, record: dict[str, Any], accept_drift: bool, refresh: bool
    ) -> None:
        self.settings, self.input, self.out, self.record = settings, source, out, record
        self.accept_drift, self.refresh = accept_drift, refresh
        self.place, self.closing, self.stage = NightlyPlace(out, settings.engine), ExitStack(), ""
        self.results: Results | None = None  # of a run that was made tonight
        self.entry: dict[str, Any] = {}  # in the history of nights

    def run(self) -> None:
        log("started", input=self.input, out=self.out.name)
        place, record = self.place, self.record
        with locked(self.out, place.store) as confirm, self.closing:
            place.read()
            self.closing.callback(self._clear_scratch)
            manifest = replaced_run(place.documents)
            self.has_run = bool(manifest)
            with self._in_history(manifest):
                self.stamp = input_stamp(self.input, self.settings.engine)
                self.key = key_of(self.stamp or secrets.token_hex(), *self._of_the_tables)
                if manifest and self._is_current(manifest):
                    self._ended("impute", "unchanged")
                else:
                    manifest = self._publish(manifest, confirm)
                record["run"] = {"location": self.out.name, "number": number_of(manifest)}
                record["run"] |= {name: manifest[name] for name in ("created", "rows", "sweeps", "input", "tables")}
                record["gates"] = manifest["gates"]
                record["warnings"] += warning_texts(manifest["decisions"])
                self._pool(manifest)
                self._tidy_up(manifest)
                if self.settings.nightly.release:
                    self._release(manifest)
                record["status"] = "unchanged" if set(record["stages"].values()) == {"unchanged"} else "published"

    @contextmanager
    def _in_history(self, before: Manifest | None) -> Iterator[None]:
        """A night that finds nothing to do, without reading its input, writes nothing."""
        began, record = time.monotonic(), self.record
        try:
            yield
        except BaseException:
            with suppress(Exception):  # it may have been stopped in the instant of its commit
                after = replaced_run(self.place.documents)
                record["published"] |= bool(after and after.get("fingerprint") == self.key and after != before)
            raise
        finally:
            # A mistaken first night leaves nothing behind.
            if (before or record["published"]) and (self.entry or record["status"] != "unchanged"):
                failed = {gate["gate"]: gate["message"] for gate in record["gates"] if not gate["passed"]}
                entry = self.entry | {"started": record["started"], "status": record["status"], "failed": failed}
                entry |= {"seconds": round(time.monotonic() - began, 1), "gates": len(record["gates"])}
                entry |= {"run": record["run"]["number"], "rows": record["run"]["rows"]} if "run" in record else {}
                with suppress(*(() if record["status"] in ("published", "unchanged") else (Exception,))):
                    self.place.log_night(entry, replacing=bool(before and self.entry))

    @property
    def _of_the_tables(self) -> tuple[Any, ...]:
        settings = self.settings.model_dump(mode="json", exclude_unset=True, exclude=NOT_OF_THE_TABLES)
        return settings, self.settings.max_iterations and self.settings.nightly.gates.r_hat

    @property
    def _keeping(self) -> dict[str, Any]:
        """The settings of the job that shape the imputations."""
        given = self.settings.nightly
        return given.model_dump(mode="json", include={"keep_imputed", "copy_exactly"}) if given.keep_imputed else {}

    @property
    def _for_fitting(self) -> Settings:
        """Later records may have gaps anywhere."""
        spare = self.settings.nightly.keep_imputed and "store_models" not in self.settings.model_fields_set
        return self.settings.model_copy(update={"store_models": "all"}) if spare else self.settings

    def _is_current(self, manifest: Manifest) -> bool:
        """The input's version is quick to get. Where that differs, its content decides."""
        if self.refresh or "fingerprint" not in manifest:
            return False
        same = key_of(self.key, identity(manifest))
        if manifest["fingerprint"] == self.key or self.place.books.get("same") == same:
            return True
        if current := manifest.get("content") == self.content:
            self.place.books["same"] = same  # written with the night's entry
        return current

    @cached_property
    def source(self) -> Source:
        """Opened once, so that the run and its release are of one version."""
        if self.settings.engine == "spark":
            get_session()  # so that what a killed run left in the scratch place is cleared first
        self._clear_scratch()
        source = self.closing.enter_context(
            closing(open_for(self.input, self.settings, self.out.spelled, [], self._report))
        )
        self.entry = {"started": self.record["started"], "status": "running"}
        if self.has_run:  # so that the history shows a night that was killed
            self.place.log_night(self.entry)
        return replace(source, table=held(source.table))

    @cached_property
    def content(self) -> str:
        """Of the input and the settings."""
        table, settings = self.source.table, self.settings
        index = set(index_columns(table.schema)) - {settings.id, *settings.columns, *settings.by}
        return key_of(content_key(table, [n for n in table.schema.names if n not in index]), *self._of_the_tables)

    def _modelled_content(self, plan: Plan) -> str:
        """Without the columns that no model reads, since a time of loading makes no feed another."""
        table = self.source.table
        names = [name for name in table.schema.names if name in plan.columns or name == self.settings.id]
        if len(names) == len(table.schema):
            return self.content
        return key_of(content_key(table, names), *self._of_the_tables)

    def _clear_scratch(self) -> None:
        if self.settings.scratch and active_session():
            cluster(self.settings.scratch).clear_scratch()

    def _publish(self, previous: Manifest | None, confirm: Confirm) -> Manifest:
        settings, source, given = self.settings, self.source, self.settings.nightly
        plan, decisions = self._planned()
        baseline = self._baseline(previous)
        before = baseline and Feed(baseline["input_columns"], baseline.get("input_totals", {"rows": baseline["rows"]}))
        self._report("Checking the input", 0)
        compared, feed = describe_feed(source.table, plan, settings, before or None)
        self.entry |= {"rows": plan.rows, "nonresponse": feed.nonresponse}
        verdicts = list(drift_gates(compared, before, given.gates, settings.design.weights)) if before else []
        modelled = self._modelled_content(plan)
        if previous and not {self.content, modelled}.isdisjoint(previous.get("undone", ())):
            verdicts.append(Verdict("rolled_back", False, f"A run of this very input was rolled back. {ACCEPT}"))
        self._hold(verdicts, self.accept_drift)

        run = self._impute(previous, plan, decisions, drifted=not all(verdict.passed for verdict in verdicts))
        self._ended("impute", "done")
        self._hold(run_gates(run.manifest, given.gates))
        if settings.analyses:
            self.results = pooled(run, settings, self._report)
            self.record["warnings"] += self.results.warnings
            if baseline and before and given.gates.estimate_drift is not None:
                if earlier := self.place.results_of(number_of(baseline)):
                    limit, noise = given.gates.estimate_drift, hidden_noise(feed, before, settings)
                    jumps = estimate_gate(self.results.rows, earlier, feed.growth(before), limit, noise)
                    self._hold([jumps], self.accept_drift)
                elif baseline["settings"].get("analyses"):
                    self.record["warnings"].append("The last run's results are gone, so no estimate was compared.")
        self._ended("check", "done")

        run.manifest |= {"fingerprint": self.key, "content": self.content, "gates": self.record["gates"]}
        run.manifest |= {"input_columns": feed.columns, "input_totals": feed.totals, "modelled_content": modelled}
        self.place.mark_results()
        run.write(self.out.spelled, self._report, confirm, given.keep_runs)
        self.record["published"] = True
        self._ended("publish", "done")
        return run.manifest

    def _planned(self) -> tuple[Plan, list[Decision]]:
        settings, table, names = self._for_fitting, self.source.table, self.source.table.schema.names
        faults = check_release(settings, names) if settings.nightly.release else []
        given = settings.nightly
        for setting, listed in (("gates.ignore", given.gates.ignore), ("copy_exactly", given.copy_exactly)):
            faults += [unknown_column(name, f"nightly.{setting}", names) for name in listed if name not in names]
        plan, decisions = checked_plan(self.source, settings, faults)
        types = {name: column.type for name, column in plan.columns.items()}
        check_analyses(settings, output_schema(plan, table.schema, settings.flags), types)
        if settings.analyses:
            check_results_place(self.out.child("results"), table)
        return plan, decisions

    def _baseline(self, previous: Manifest | None) -> Manifest | None:
        """The last run of the nightly job, passing over those that were made by hand."""
        if not previous:
            return None
        found = next((each for each in self.place.runs(previous) if "input_columns" in each), None)
        self.record["baseline"] = found and number_of(found)
        if not found:
            message = "No run that the place keeps is of the nightly job, so the input was compared with nothing."
            self.record["warnings"].append(f"{message} It is now the baseline.")
        elif "input_totals" not in found:
            message = "The baseline is of an earlier release, which recorded only rows, columns, labels and gaps."
            self.record["warnings"].append(f"{message} The other gates on the input begin with the next night.")
        return found

    def _impute(self, previous: Manifest | None, plan: Plan, decisions: list[Decision], drifted: bool) -> RunData:
        settings, record = self.settings, self.record
        shaping = key_of(*self._of_the_tables, self._keeping, repr(plan.relations))  # analyses shape the models too
        try:
            kept = self._may_keep(previous, shaping, drifted)
            last = load_run(self.out.spelled, self.source.table.engine, settings.scratch)
            run, record["records"] = updated(last, self.source, plan, settings, decisions, self._report)
            share = run.manifest["kept"]["changed"] / kept["rows"]
            message = f"{share:.1%} of the rows have changed since the models were fitted, in run {kept['run']}."
            record["models"] = {"action": "kept", "reason": "few_changes", "message": message}
        except Refit as why:
            record["models"] = {"action": "refreshed", "reason": why.reason, "message": str(why)}
            run = self._fit(plan, decisions)
            fitted = {"key": shaping, "run": number_of(previous) + 1 if previous else 1, "rows": plan.rows}
            run.manifest["kept"] = fitted | {"changed": 0, "nights": 0, "decisions": len(run.manifest["decisions"])}
        log("models", **record["models"])
        self.entry["note"] = f"Models {record['models']['action']}. {record['models']['message']}"
        return run

    def _may_keep(self, previous: Manifest | None, shaping: str, drifted: bool) -> dict[str, Any]:
        if not self.settings.nightly.keep_imputed:
            raise Refit("every_night", "`nightly.keep_imputed` is off.")
        if self.refresh:
            raise Refit("requested", "A refresh was asked for.")
        if not previous or "kept" not in previous:
            raise Refit("first_run", "There are no models of an earlier night.")
        if not previous.get("gaps", {}).get("digests"):
            raise Refit("first_run", "The last run was made without `keep_imputed`, or by an earlier release.")
        if previous["kept"]["key"] != shaping:
            raise Refit("settings", "The settings, or the terms of the analyses, have changed.")
        if drifted:
            raise Refit("drift", "Drift was accepted.")
        return previous["kept"]

    def _fit(self, plan: Plan, decisions: list[Decision]) -> RunData:
        table, settings = self.source.table, patient(self._for_fitting, plan.rows)
        shaping = repr(plan.relations), settings.store_models, self._keeping
        work = key_of(self.content, __version__, table.engine, str(table.schema), *shaping)
        checkpoints = Checkpoints(self.out, store_of(table), work)
        try:
            return self._sample(plan, settings, decisions, checkpoints)
        except UnusableCheckpoint:
            log("checkpoint_discarded")
            checkpoints.clear()
            return self._sample(plan, settings, decisions, checkpoints)

    def _sample(self, plan: Plan, settings: Settings, decisions: list[Decision], checkpoints: Checkpoints) -> RunData:
        found, seed = checkpoints.find(), settings.seed
        seed = found["seed"] if found else secrets.randbits(53) if seed is None else seed
        settings = settings.model_copy(update={"seed": seed})
        self.record["resumed_after_pass"] = None

        def journal(blocks: Arranged) -> Arranged:
            if self.stamp is None or input_stamp(self.input, settings.engine) != self.stamp:
                log("no_checkpoints", reason="The input has no version, or changed while it was read.")
                return blocks
            if found:
                self.record["resumed_after_pass"] = found["passes"]
                log("resuming", passes=found["passes"])
            seconds = settings.nightly.checkpoint_seconds
            return Journal(blocks, checkpoints, seed, seconds, lambda passes: log("checkpoint", passes=passes))

        sample = sampler_of(plan, settings, decisions, self._report)
        digests = Records.of(plan, settings, self.source.table.schema).digests if self._keeping else None
        return impute_planned(None, self.source, plan, settings, sample, self._report, journal, digests)

    def _hold(self, verdicts: Iterable[Verdict], accepted: bool = False) -> None:
        failures = []
        for verdict in verdicts:
            if accepted and not verdict.passed:
                verdict = Verdict(verdict.gate, True, f"Accepted: {verdict.message.removesuffix(f' {ACCEPT}')}")
            self.record["gates"].append(asdict(verdict))
            log("gate", **asdict(verdict))
            failures += [] if verdict.passed else [f"  - {verdict.gate}: {verdict.message}"]
        if failures:
            self.record["status"] = "refused"
            raise SrmiError("\n".join(["The run failed its gates, so nothing was published:", *failures]))

    def _pool(self, manifest: Manifest) -> None:
        settings, place, number = self.settings, self.place, number_of(manifest)
        if not settings.analyses:
            if place.books.get("results_of_run", number) != number:
                place.show_results(number, None)
            return
        self.record["results"] = self.out.child("results").name
        key, workbook = analyses_key(settings), settings.nightly.workbook
        written = workbook and key_of(workbook, identity(manifest), key)
        if not self.results and place.shows_results(number, key) and written in (None, place.books.get("workbook")):
            return self._ended("pool", "unchanged")
        if not (results := self.results):
            run = load_run(self.out.spelled, settings.engine, settings.scratch)
            check_analyses(settings, run.tables[0].schema, {each["name"]: each["type"] for each in manifest["columns"]})
            check_results_place(self.out.child("results"), run.tables[0])
            results = pooled(run, settings, self._report)
            self.record["warnings"] += results.warnings
        self._report("Writing the results", 0.9)
        place.show_results(number, results.rows, key)
        if workbook and results.pooled:
            for result in results.pooled.values():
                result.notes.append(f"Run {number}.")
            results_file(workbook, self.input)(results.pooled)
            place.note(workbook=written)
        self._ended("pool", "done")

    def _tidy_up(self, manifest: Manifest) -> None:
        place, given, record = self.place, self.settings.nightly, self.record
        key = key_of(identity(manifest), given.long)
        if place.books.get("tidied") != key:
            retire_beyond(len(manifest["tables"]), place.documents)
            if not given.long:
                place.drop_long()
            elif not place.show_long(manifest):
                record["warnings"].append(
                    f"'{self.out.child(LONG).name}' is someone else's, so there is no long table."
                )
            dropped = number_of(manifest) > len(manifest.get("earlier", ())) + 1
            if given.keep_runs and dropped:
                self._report("Erasing the runs that were dropped", 0)
                record["left_to_erase"] = place.erase(manifest)
                record["warnings"] += ["Dropped runs are not wholly erased; see `left_to_erase`."] * bool(
                    record["left_to_erase"]
                )
            else:
                Checkpoints(self.out, place.store, "").clear()
            place.books["tidied"] = key
            if not self.entry:  # or it is written with that
                place.note()
        if str(number_of(manifest)) in place.books.get("long", {}):
            record["long"] = self.out.child(LONG).name

    def _release(self, manifest: Manifest) -> None:
        where, made, warnings = release_once(self.place, manifest, lambda: self.source, self.settings, self._report)
        self.record["release"] = where.name
        self.record["warnings"] += warnings
        self._ended("release", "done" if made else "unchanged")

    def _ended(self, stage: str, how: str) -> None:
        self.record["stages"][stage] = how
        log("stage", stage=stage, result=how)

    def _report(self, stage: str, share: float) -> None:
        if stage != self.stage:
            self.stage = stage
            log("progress", doing=stage)
