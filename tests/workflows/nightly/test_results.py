"""Results and the long table name their run, and only ever show a published one."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from helpers.nights import deliver, delta_rows, failed_gates, night, summary_of
from helpers.tables_for_tests import impute, mixed_table, saved_tables

import srmi_spark as srmi

pytestmark = pytest.mark.filterwarnings("ignore::srmi_spark.SrmiWarning")
FRAME, QUICK = mixed_table()[["id", "x", "y"]], {"checkpoint_seconds": 600}


def tonight(folder, frame=None, gates=(), nightly=(), **settings):
    if frame is not None:
        deliver(folder, frame)
    return summary_of(night(folder, {"r_hat": None, **dict(gates)}, QUICK | dict(nightly), **settings))


@pytest.mark.parametrize(
    ("analyses", "said"),
    [([{"mean": "x"}, {"formula": "y ~ xx"}], "analysis 2: "), ([{"mean": "x", "name": "a"}] * 2, "same name")],
)
def test_analyses_are_checked_before_imputing(tmp_path, analyses, said):
    summary = tonight(tmp_path, FRAME, analyses=analyses)
    assert said in summary["error"] and not summary["stages"] and not summary["retry"]
    tonight(tmp_path)
    assert said in tonight(tmp_path, analyses=analyses)["error"]


def test_an_empty_subgroup_does_not_stop_the_others(tmp_path):
    summary = tonight(tmp_path, FRAME, analyses=[{"name": "nobody", "mean": "y", "where": "x > 9"}, {"mean": "x"}])
    results = delta_rows(tmp_path / "run/results").sort_values("position")
    assert summary["status"] == "published" and any(text.startswith("nobody: ") for text in summary["warnings"])
    assert results["analysis"].tolist() == ["nobody", "2"] and results["note"].iloc[0]
    assert results["estimate"].tolist() == pytest.approx([float("nan"), FRAME["x"].mean()], nan_ok=True)
    alone = tonight(tmp_path, FRAME[1:], analyses=[{"mean": "y", "where": "x > 9"}])
    assert alone["status"] == "published" and delta_rows(tmp_path / "run/results")["estimate"].isna().all()


def test_the_workbook_and_the_limits_of_quality_need_no_new_run(tmp_path):
    more = {"analyses": [{"mean": "y"}]}
    tonight(tmp_path, FRAME, **more)
    more["nightly"] = {"workbook": str(tmp_path / "results.csv")}
    assert tonight(tmp_path, **more)["stages"] == {"impute": "unchanged", "pool": "done"}
    assert "Run 1." in (tmp_path / "results.csv").read_text() and tonight(tmp_path, **more)["status"] == "unchanged"
    assert tonight(tmp_path, quality={"min_n": 999}, **more)["run"]["number"] == 1
    assert delta_rows(tmp_path / "run/results")["flag"].notna().all()


def test_a_run_that_cannot_be_pooled_is_not_published(tmp_path):
    frame = FRAME.assign(h=FRAME["id"] % 10, c=FRAME["id"] // 10 % 2)
    more = {"design": {"strata": "h", "psu": "c"}, "analyses": [{"total": "y"}, {"mean": "x"}]}
    tonight(tmp_path, frame, **more)
    assert tonight(tmp_path, frame.query("h != 0 or c != 0"), **more)["status"] == "failed"
    assert len(srmi.runs(tmp_path / "run")) == 1 and set(delta_rows(tmp_path / "run/results")["run"]) == {1}


def test_a_jump_in_an_estimate_is_refused_though_no_column_shows_it(tmp_path):
    more, shuffled = {"analyses": [{"formula": "y ~ x"}], "m": 5}, FRAME.assign(x=FRAME["x"].to_numpy()[::-1])
    tonight(tmp_path, FRAME, **more)
    gates = {"relation_drift": False}
    assert failed_gates(tonight(tmp_path, shuffled, gates, **more)) == ["estimate_drift"]
    assert tonight(tmp_path, gates=gates | {"estimate_drift": False}, **more)["status"] == "published"


def test_a_run_by_hand_does_not_take_the_baseline_away(tmp_path):
    tonight(tmp_path, FRAME)
    impute(FRAME[:200], out=tmp_path / "run")
    summary = tonight(tmp_path, FRAME[:200])
    assert failed_gates(summary) == ["row_drift"] and summary["baseline"] == 1
    srmi.prune(tmp_path / "run", keep=1)
    assert set(delta_rows(tmp_path / "run/long")["run"]) == {2}
    assert any("compared with nothing" in text for text in tonight(tmp_path)["warnings"])


@pytest.mark.parametrize("spell", [str, lambda path: path.as_uri()])
def test_the_long_table_follows_the_columns_and_keeps_their_names(tmp_path, spell):
    config = night(tmp_path, nightly=QUICK | {"out": spell(tmp_path / "run")}, engine="local")
    for frame in (FRAME, FRAME.rename(columns={"x": "Imp", "y": "pay rate"}), FRAME):
        deliver(tmp_path, frame)
        srmi.nightly(config, accept_drift=True)
        long, run = delta_rows(tmp_path / "run/long"), srmi.load(spell(tmp_path / "run"), "local")
        imp = "imp_" if "Imp" in frame else "imp"
        assert list(long) == ["run", imp, *frame]
        second = long[long[imp] == 2].sort_values("id", ignore_index=True)
        pd.testing.assert_frame_equal(second[list(frame)], run.complete(2), check_exact=True)
    config["nightly"]["long"] = False
    srmi.nightly(config)
    assert not list(tmp_path.glob("run/long/**/*.parquet"))


def test_it_never_replaces_a_table_of_someone_else(tmp_path):
    tonight(tmp_path, FRAME, nightly={"long": False})
    write_deltalake(tmp_path / "run/long", pa.table({"precious": [1]}))
    assert any("someone else's" in text for text in tonight(tmp_path, FRAME[1:])["warnings"])
    srmi.prune(tmp_path / "run", keep=1)
    assert list(delta_rows(tmp_path / "run/long")) == ["precious"] and saved_tables(tmp_path / "run", "id")


def test_a_place_of_the_first_release_keeps_its_results_and_is_not_released_again(tmp_path):
    more = {"analyses": [{"mean": "y"}], "release": {"synthesize": ["y"], "copies": 2}}
    more["nightly"] = {"release": str(tmp_path / "public"), "long": False}
    tonight(tmp_path, FRAME, **more)
    results, run = pq.read_table(tmp_path / "run/results").drop(["run"]), tmp_path / "run"
    write_deltalake(run / "results", results, mode="overwrite", schema_mode="overwrite")
    manifest, release = (json.loads((run / f"{name}.json").read_text()) for name in ("manifest", "nightly"))
    known = ("storage", "type", "missing_rate", "levels")
    columns = {name: {k: each[k] for k in known if k in each} for name, each in manifest["input_columns"].items()}
    manifest = {k: v for k, v in manifest.items() if k not in ("content", "kept", "input_totals")}
    (run / "manifest.json").write_text(json.dumps(manifest | {"input_columns": columns}))
    release = {"key": "", "number": 1, "location": release["release"]["location"]}
    (run / "nightly.json").write_text(json.dumps({"results_of_run": 1, "release": release}))

    assert failed_gates(tonight(tmp_path, FRAME[:200], **more)) == ["row_drift"]
    summary = tonight(tmp_path, FRAME, **more)
    assert summary["stages"]["release"] == "unchanged" and "baseline is of an earlier" in summary["warnings"][0]
    srmi.rollback(f"{run}@1")
    assert delta_rows(run / "results")[["run", "estimate"]].to_numpy().tolist() == [[3, results["estimate"][0].as_py()]]
    assert tonight(tmp_path, FRAME[1:], **more)["stages"]["release"] == "done"


def test_estimates_of_other_clusters_are_no_jump(tmp_path):
    """The mean moves by one standard error of the difference, which without a design looks like seven."""
    config, school = night(tmp_path, cluster="school", analyses=[{"mean": "score"}]), np.arange(3_000) // 100
    for seed, mean in enumerate([1, 1 + np.sqrt(2 / 30)]):
        rng = np.random.default_rng(seed)
        score = rng.normal(size=30)[school] + rng.normal(size=3_000)
        deliver(tmp_path, pd.DataFrame({"id": range(3_000), "school": school, "score": score - score.mean() + mean}))
        assert srmi.nightly(config)["status"] == "published"
