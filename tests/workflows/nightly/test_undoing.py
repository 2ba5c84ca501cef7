"""Rollback, and erasure in places of any kind and age."""

import json
import time

import pyarrow as pa
import pytest
from deltalake import DeltaTable
from helpers.nights import Broken, assert_tables, deliver, delta_rows, failed_gates, files_holding, night, summary_of
from helpers.tables_for_tests import impute, mixed_table, saved_tables

import srmi_spark as srmi
from srmi_spark.cli import main
from srmi_spark.engine.locations import locate
from srmi_spark.tables import local_store
from srmi_spark.tables.runs import erasure, table_files
from srmi_spark.tables.sources import store
from srmi_spark.workflows.nightly.place import NightlyPlace, scratch_name

pytestmark = pytest.mark.filterwarnings("ignore::srmi_spark.SrmiWarning")
SECRET, EMAIL = 7.98765432, "aaron.erased@example.org"
FRAME = mixed_table(200)[["id", "x", "y"]].assign(email=lambda frame: "person" + frame["id"].astype(str))
FRAME.loc[0, ["y", "email"]] = SECRET, EMAIL
TOP = [{"quantile": "y", "at": [0.9999]}]


def config(folder, out=None, **settings):
    nightly = {"checkpoint_seconds": 600, "out": out or str(folder / "run")}
    return night(folder, nightly=nightly, engine="local", exclude=["email"], **settings)


def test_a_rollback_brings_back_tables_results_and_baseline(tmp_path, monkeypatch, capsys):
    run, more = tmp_path / "run", {"analyses": [{"mean": "y"}]}
    deliver(tmp_path, FRAME)
    srmi.nightly(config(tmp_path, m=3, **more))
    first, results = saved_tables(run, "id"), delta_rows(run / "results")
    deliver(tmp_path, FRAME.assign(y=FRAME["y"] * 100))
    srmi.nightly(config(tmp_path, **more), accept_drift=True)

    with monkeypatch.context() as patch, pytest.raises(Broken):
        patch.setattr(NightlyPlace, "show_results", lambda *_: (_ for _ in ()).throw(Broken))
        srmi.rollback(f"{run}@1")
    assert_tables(run, first)
    main(["rollback", f"{run}@1"])
    assert "as number 3" in capsys.readouterr().out and srmi.runs(run)["m"].tolist() == [3, 2, 3]
    assert delta_rows(run / "results").equals(results.assign(run=results["run"] + 2))
    assert delta_rows(run / "imp_1").sort_values("id")["y"].tolist() == first[0]["y"].tolist()
    assert srmi.load(run).apply(FRAME).complete(3)["y"].max() == SECRET  # by the models of the first
    assert {"rolled_back", "spread_drift"} <= set(failed_gates(summary_of(config(tmp_path, **more))))
    deliver(tmp_path, FRAME)
    assert srmi.nightly(config(tmp_path, m=3, **more))["status"] == "unchanged"

    srmi.prune(run, keep=1)
    assert files_holding(run, SECRET * 100) == []
    assert_tables(run, first)


def test_mistakes_change_nothing(tmp_path):
    impute(FRAME, out=(run := tmp_path / "run"))
    for mistake, said in [
        (lambda: srmi.rollback(run), "Name the run"),
        (lambda: srmi.rollback(f"{run}@1"), "is the current one"),
        (lambda: srmi.rollback(f"{run}@7"), "keeps no run number 7"),
        (lambda: srmi.prune(run, keep=0), "at least 1"),
        (lambda: srmi.prune(f"{run}@1", keep=1), "not one of its runs"),
        (lambda: srmi.prune(tmp_path / "other", keep=1), "There is no run"),
    ]:
        with pytest.raises(srmi.SrmiError, match=said):
            mistake()
    assert [path.name for path in tmp_path.iterdir()] == ["run"] and len(srmi.runs(run)) == 1


@pytest.mark.parametrize("url", [False, True])
def test_prune_erases_data_logs_checkpoints_and_scratch(tmp_path, monkeypatch, url):
    out = (tmp_path / "run").as_uri() if url else str(tmp_path / "run")
    more = {"analyses": TOP, "scratch": str(tmp_path / "scratch")}
    monkeypatch.setattr(local_store, "NO_STATISTICS", {})  # as the first release wrote its tables
    monkeypatch.setattr(local_store, "_encodings", lambda rows: None)
    for frame, m in ((FRAME, 3), (FRAME[1:], 2), (FRAME[2:], 2)):
        deliver(tmp_path, frame)
        srmi.nightly(config(tmp_path, out, m=m, **more))
        DeltaTable(tmp_path / "run/imp_1").create_checkpoint()
    deliver(tmp_path, FRAME)
    refused = config(tmp_path, out, columns={"y": {"min": "x", "max": 1}}, **more)
    refused["nightly"]["checkpoint_seconds"] = 0
    assert summary_of(refused)["status"] == "refused"
    (left := tmp_path / "scratch" / scratch_name(locate(out, "run"))).mkdir(parents=True)
    (left / "part").write_text(EMAIL)
    found = " ".join(files_holding(tmp_path / "run", SECRET, EMAIL))
    assert all(
        part in found for part in ("0.json", "checkpoint.parquet", "models/", "results/", "long/", "checkpoint/")
    )

    kept = srmi.load(f"{out}@2", "local").complete(2)
    done = srmi.prune(out, keep=2, engine="local")
    assert (done["dropped"], done["left_to_erase"]) == ([1], [])
    assert files_holding(tmp_path / "run", SECRET, EMAIL) == [] and not left.exists()
    assert srmi.load(f"{out}@2", "local").complete(2).equals(kept)
    srmi.rollback(f"{out}@2", "local")
    assert len(delta_rows(tmp_path / "run/long")) == 2 * 199 and len(delta_rows(tmp_path / "run/results")) == 1


def test_a_file_that_may_not_be_deleted_is_named(tmp_path, monkeypatch, capsys):
    for frame in (FRAME, FRAME[1:]):
        impute(frame, out=tmp_path / "run")
    monkeypatch.setattr(table_files.TableFiles, "delete", lambda *_: (_ for _ in ()).throw(PermissionError))
    main(["prune", str(tmp_path / "run"), "--keep", "1"])
    commands = [line.split() for line in capsys.readouterr().out.splitlines()[2:]]
    assert files_holding(tmp_path, SECRET, EMAIL) and {command for command, _ in commands} == {"rm"}
    for _, file in commands:
        (tmp_path / file).unlink()
    assert files_holding(tmp_path, SECRET, EMAIL) == [] and len(saved_tables(tmp_path / "run", "id")[0]) == 199


def test_where_spark_alone_reaches_the_files_it_vacuums_or_says_how(spark, tmp_path, monkeypatch):
    table, on_spark = locate((tmp_path / "table").as_uri(), "run"), store("spark")
    for frame in (FRAME, FRAME[1:]):
        store("local").write(store("local").hold(pa.Table.from_pandas(frame, preserve_index=False)), table, list(frame))
    monkeypatch.setattr(table_files.TableFiles, "of", lambda *_: None)
    assert erasure.erase_versions(table, [1], on_spark) == []
    assert files_holding(tmp_path, SECRET, EMAIL) == [] and len(delta_rows(tmp_path / "table")) == 199
    assert "18250 days" in json.dumps(DeltaTable(tmp_path / "table").metadata().configuration)


@pytest.mark.parametrize(
    ("ages", "kept", "hours", "whole"),
    [([50, 26, 2], [1, 2], 3, True), ([50, 26, 2], [2], 0, True), ([0.3, 0.2, 0.1], [1, 2], 1, False)],
)
def test_vacuum_spares_the_runs_that_are_kept(monkeypatch, ages, kept, hours, whole):
    commits = [
        {"version": v, "operation": "WRITE", "timestamp": 1e6 * (time.time() - 3600 * age)}
        for v, age in enumerate(ages)
    ]

    class Catalog:
        statements, allowed = [], True
        commits = staticmethod(lambda *_: commits[::-1])

        def sql(self, statement):
            if not self.allowed:
                raise PermissionError
            self.statements.append(statement)
            return type("Frame", (), {"collect": list})

    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "17.3")
    monkeypatch.setattr(erasure, "spark_of", lambda store: store)
    catalog, table = Catalog(), locate("db.run_imp_1", "output")
    assert (erasure.erase_versions(table, kept, catalog) == []) == whole
    assert f"interval {hours} hours" in catalog.statements[0] and catalog.statements[1] == "VACUUM `db`.`run_imp_1`"
    catalog.allowed = False
    assert (erasure.erase_versions(table, kept, catalog) == catalog.statements) == (hours == 0)


def test_a_feed_that_was_rolled_back_is_known_under_another_time_of_loading(tmp_path):
    settings = night(tmp_path, exclude=["loaded"])
    for feed in (FRAME.assign(loaded=1), FRAME[1:].assign(loaded=2)):
        deliver(tmp_path, feed)
        srmi.nightly(settings)
    srmi.rollback(f"{tmp_path / 'run'}@1")
    deliver(tmp_path, FRAME[1:].assign(loaded=3))
    assert failed_gates(summary_of(settings)) == ["rolled_back"]
    deliver(tmp_path, FRAME.assign(loaded=4))
    assert summary_of(settings)["status"] == "published"
