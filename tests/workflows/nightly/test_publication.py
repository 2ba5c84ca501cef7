import json
import os
import threading

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers.nights import assert_tables, deliver, delta_rows, failed_gates, night, summary_of, unbroken, watching
from helpers.tables_for_tests import impute, mixed_table, saved_tables

import srmi_spark as srmi
from srmi_spark.cli import main
from srmi_spark.engine.locations import locate
from srmi_spark.tables.local_store import LocalStore
from srmi_spark.tables.runs import locks
from srmi_spark.tables.runs.documents import Documents

pytestmark = pytest.mark.filterwarnings("ignore::srmi_spark.SrmiWarning")


def files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_only_the_stages_whose_input_changed_are_run(tmp_path):
    deliver(tmp_path)
    config = night(tmp_path, analyses=[{"mean": "y"}], seed=None)
    assert list(srmi.nightly(config)["stages"]) == ["impute", "check", "publish", "pool"]
    before = files(tmp_path)
    with watching() as events:
        assert srmi.nightly(config)["status"] == "unchanged"
    assert files(tmp_path) == before and not any(event["event"] == "progress" for event in events)
    assert srmi.nightly(config | {"analyses": [{"mean": "x"}]})["stages"] == {"impute": "unchanged", "pool": "done"}
    assert srmi.nightly(config | {"iterations": 4})["stages"]["impute"] == "done"
    deliver(tmp_path, seed=3)
    assert srmi.nightly(config | {"iterations": 4})["run"]["input"]["version"] == 1


def test_a_feed_with_the_same_rows_is_unchanged_and_never_released_twice(tmp_path):
    frame, more = mixed_table().dropna().assign(loaded=1.5), {"release": {"synthesize": ["y"], "copies": 2}}
    config = night(tmp_path, nightly={"release": str(tmp_path / "public")}, exclude=["loaded"], **more)

    def tonight(feed, name="in.parquet", **settings):
        feed.to_parquet(tmp_path / name)
        summary = srmi.nightly(config | settings, input=tmp_path / name)
        return summary["run"]["number"], summary["release"][-1], summary["status"]

    assert tonight(frame) == (1, "1", "published")
    reshaped = frame.sample(frac=1, random_state=0)[frame.columns[::-1]].astype({"visits": float})
    assert tonight(reshaped, "other.parquet") == (1, "1", "unchanged")
    assert tonight(frame.assign(loaded=2.5, id=frame["id"] + 1), seed=2) == (2, "1", "published")
    assert tonight(frame[1:]) == (3, "2", "published")
    assert tonight(frame) == (4, "1", "published")
    assert len(list((tmp_path / "public").iterdir())) == 2


def test_earlier_runs_outlive_a_smaller_m_and_then_their_retention(tmp_path):
    made = []
    for seed, m in enumerate([3, 2, 4, 2]):
        deliver(tmp_path, mixed_table().assign(x=lambda frame, seed=seed: frame["x"] + seed / 100))
        srmi.nightly(night(tmp_path, m=m, nightly={"keep_runs": 3, "checkpoint_seconds": 600}))
        assert set(delta_rows(tmp_path / "run/long")["imp"]) == set(range(1, m + 1))
        made.append(unbroken(tmp_path, m=m))
        assert sorted(path.name for path in (tmp_path / "run").glob("imp_*")) == [f"imp_{n + 1}" for n in range(m)]
        for number in srmi.runs(tmp_path / "run")["number"]:
            assert_tables(tmp_path / f"run@{number}", made[number - 1])
    listed = srmi.runs(tmp_path / "run")
    assert listed[["number", "m", "input_version"]].to_numpy().tolist() == [[2, 2, 1], [3, 4, 2], [4, 2, 3]]
    assert len(list((tmp_path / "run/imp_1").glob("*.parquet"))) == 3
    assert len(list((tmp_path / "run/history/imp_3").glob("*.parquet"))) == 1
    assert srmi.pool(f"{tmp_path}/run@3", mean="x").m == 4
    with pytest.raises(srmi.SrmiError, match="keeps no run number 1"):
        srmi.load(tmp_path / "run@1")


def test_a_second_run_is_refused_while_the_first_works(tmp_path):
    deliver(tmp_path)
    other, refused = impute(mixed_table(seed=3)), []
    rivals = [
        lambda: srmi.nightly(night(tmp_path, seed=2)),
        lambda: impute(mixed_table(), out=tmp_path / "run"),
        lambda: other.save(tmp_path / "run"),
    ]

    def intrude(event):
        if event.get("doing") == "Writing table 2 of 2":
            for rival in rivals:
                with pytest.raises(srmi.SrmiError, match="Another run is writing"):
                    rival()
                refused.append(rival)

    with watching(intrude):
        srmi.nightly(night(tmp_path))
    assert refused == rivals
    assert_tables(tmp_path / "run", unbroken(tmp_path))


@pytest.fixture
def leased(tmp_path, monkeypatch):
    """A URL, whose lock is a lease, on which each holder seems to be on a machine of its own."""
    monkeypatch.setattr(locks, "RENEW_SECONDS", 0.05)
    monkeypatch.setattr(locks, "_machine", lambda: os.urandom(4).hex())
    return locate(f"{tmp_path.as_uri()}/run", "output")


def test_a_lease_that_is_renewed_keeps_others_out(leased):
    with locks.locked(leased, LocalStore()) as confirm:
        with pytest.raises(srmi.SrmiError, match="Another run"), locks.locked(leased, LocalStore()):
            pass
        confirm()
    assert Documents(leased, LocalStore()).read("lock") is None


def test_a_stalled_holder_is_overtaken_and_publishes_nothing(leased, monkeypatch):
    monkeypatch.setattr(locks, "EXPIRY_SECONDS", 0.1)
    monkeypatch.setattr(threading.Thread, "run", lambda self: None)  # no renewals
    slow, quick = impute(mixed_table()), impute(mixed_table(seed=3))
    with pytest.raises(srmi.SrmiError, match="Another run"):
        slow._data.save(leased.name, lambda stage, share: stage == "Writing table 2 of 2" and quick.save(leased.name))
    stored = srmi.load(leased.name, engine="local")
    for number in (1, 2):
        assert stored.complete(number)["y"].tolist() == quick.complete(number)["y"].tolist()


@pytest.mark.parametrize(
    ("change", "gate", "said"),
    [
        (lambda frame: frame.drop(columns="visits"), "schema_drift", "gone: 'visits'"),
        (lambda frame: frame.assign(x=frame["x"].astype("float32")), "schema_drift", "another type: 'x'"),
        (lambda frame: frame.replace({"group": {"c": "SECRET"}}), "level_drift", r"'group' \(1 new, 1 gone\)"),
        (lambda frame: frame.assign(x=frame["x"].mask(frame["id"] < 40)), "missing_rate_drift", "0.0% to 10.0%"),
    ],
)
def test_drift_holds_a_run_back_until_it_is_accepted(tmp_path, change, gate, said):
    deliver(tmp_path)
    srmi.nightly(night(tmp_path))
    first = saved_tables(tmp_path / "run", "id")
    deliver(tmp_path, change(mixed_table()))
    with watching() as events, pytest.raises(srmi.SrmiError, match=said):
        srmi.nightly(night(tmp_path), summary=tmp_path / "summary.json")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["status"] == "refused" and [g["gate"] for g in summary["gates"] if not g["passed"]] == [gate]
    assert "SECRET" not in json.dumps([events, summary])
    assert_tables(tmp_path / "run", first)
    assert srmi.nightly(night(tmp_path), accept_drift=True)["run"]["number"] == 2


@pytest.mark.parametrize(
    ("columns", "gate"),
    [
        ({"y": {"min": "x", "max": 1}}, "empty_cells"),
        ({"visits": {"when": "y > 100 or x > 0"}, "y": {"max": 50}}, "broken_rules"),
    ],
)
def test_an_empty_cell_or_a_broken_rule_is_not_published(tmp_path, columns, gate):
    deliver(tmp_path)
    with pytest.raises(srmi.SrmiError, match=f"nightly.gates.{gate}"):
        srmi.nightly(night(tmp_path, columns=columns))
    assert not (tmp_path / "run/manifest.json").exists()
    assert srmi.nightly(night(tmp_path, gates={"r_hat": None, gate: 400}, columns=columns))["status"] == "published"


def test_chains_that_drift_together_fail_the_gate_or_go_on(tmp_path):
    """Where `a` is high, it is seldom observed with `b`, so the chains creep from their common start."""
    rng = np.random.default_rng(0)
    a, u = 1.4 * rng.standard_normal(20_000), rng.random(20_000)
    b = a + 0.3 * rng.standard_normal(len(a))
    frame = pd.DataFrame({"id": range(len(a)), "a": a, "b": b})
    deliver(tmp_path, frame.mask(np.array([u < 0, u < 0.45, (u > 0.45) & (u < 0.95) & (a > -0.5)]).T))
    config = night(tmp_path, gates={}, nightly={"checkpoint_seconds": 600}, m=10, iterations=6, method="normal")
    with pytest.raises(srmi.SrmiError, match="still drift together"):
        srmi.nightly(config)
    summary = srmi.nightly(config | {"max_iterations": 200})
    assert 6 < summary["run"]["sweeps"] < 200 and all(gate["passed"] for gate in summary["gates"])
    pooled = srmi.pool(tmp_path / "run", mean="b").to_frame().iloc[0]
    assert abs(pooled["estimate"] - b.mean()) < 2 * pooled["std_error"]


def test_a_gate_that_cannot_judge_does_not_pass(tmp_path):
    deliver(tmp_path)
    with pytest.raises(srmi.SrmiError, match="R-hat needs"):
        srmi.nightly(night(tmp_path, gates={}))


def test_a_nightly_release_does_not_take_the_runs_seed(tmp_path):
    deliver(tmp_path, mixed_table().dropna())
    config = night(tmp_path, nightly={"release": str(tmp_path / "public")}, release={"synthesize": ["y"], "copies": 2})
    assert srmi.nightly(config)["release"] == str(tmp_path / "public/release_1")
    assert json.loads((tmp_path / "run/audits/release_1/audit.json").read_text())["seed"] > 2**64
    assert srmi.nightly(config)["stages"]["release"] == "unchanged"
    with pytest.raises(srmi.SrmiError, match="confidential"):
        srmi.nightly(config, out=tmp_path / "public/run")


def test_from_the_command_line(tmp_path, capsys):
    deliver(tmp_path)
    (tmp_path / "night.yaml").write_text(yaml.safe_dump(night(tmp_path)))
    main(["nightly", str(tmp_path / "night.yaml"), "--out", str(tmp_path / "other")])
    printed = capsys.readouterr()
    assert json.loads(printed.out)["run"]["location"] == str(tmp_path / "other")
    assert [json.loads(line)["event"] for line in printed.err.splitlines()][-1] == "finished"
    main(["runs", str(tmp_path / "other")])
    assert capsys.readouterr().out.split()[:2] == ["number", "created"]
    main(["apply", str(tmp_path / "other"), str(tmp_path / "input"), "--out", str(tmp_path / "new")])
    assert srmi.load(tmp_path / "new").complete(2).notna().all().all()


def test_value_labels_may_be_reworded_but_not_swapped(tmp_path):
    frame = mixed_table()[["id", "x", "y"]].assign(sex=lambda frame: 1 + frame["id"] % 2)
    config = night(tmp_path, nightly={"input": str(tmp_path / "in.dta")})
    for labels, failed in ((["male", "female"], []), (["man", "female"], []), (["Female", "Man"], ["schema_drift"])):
        frame.to_stata(tmp_path / "in.dta", write_index=False, value_labels={"sex": dict(enumerate(labels, 1))})
        assert failed_gates(summary_of(config)) == failed
