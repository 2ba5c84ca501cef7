"""Unchanged records keep their imputations, and a deleted one's values go wherever they were."""

import numpy as np
import pandas as pd
import pytest
from helpers.nights import deliver, files_holding, night
from helpers.tables_for_tests import mixed_table, saved_tables

import srmi_spark as srmi
from srmi_spark.tables import codec

pytestmark = pytest.mark.filterwarnings("ignore::srmi_spark.SrmiWarning")


def keeping(folder, frame, nightly=(), refresh=False, **settings):
    """The summary, and the tables by id."""
    if frame is not None:
        deliver(folder, frame)
    config = night(folder, nightly={"keep_imputed": True, "checkpoint_seconds": 600, **dict(nightly)}, **settings)
    summary = srmi.nightly(config, refresh=refresh)
    return summary, [table.set_index("id") for table in saved_tables(folder / "run", "id")]


def test_only_new_and_changed_records_are_imputed(tmp_path):
    frame, more = mixed_table().assign(loaded="Monday"), {"exclude": ["loaded"], "missing_codes": [-9]}
    frame.loc[frame["visits"].isna() & (frame["id"] < 100), "visits"] = -9
    _, first = keeping(tmp_path, frame[:390], **more)
    answered, withheld = frame.index[frame["y"].isna()][0], frame.query("abs(y) < 1 and abs(x) < 1").index[0]
    frame.loc[answered, "y"] = first[0].loc[answered, "y"]  # which only the record of gaps tells from no change
    frame.loc[withheld, ["x", "y"]] = np.nan  # x had no gap
    frame = frame.assign(loaded="Tuesday", visits=frame["visits"].replace(-9, None)).sample(frac=1, random_state=0)
    summary, second = keeping(tmp_path, frame, **more)
    assert summary["records"] == {"new": 10, "changed": 2, "deleted": 0, "imputed_again": 0, "kept": 388}
    observed = frame.set_index("id").sort_index()
    for old, new in zip(first, second, strict=True):
        same = old.index.drop([answered, withheld])
        assert new.loc[same].equals(old.loc[same].assign(loaded="Tuesday")) and new.notna().all().all()
        assert new.where(observed.notna()).astype(object).compare(observed.astype(object).where(observed.notna())).empty
    run = srmi.load(tmp_path / "run")
    assert {each["name"]: each["filled"] for each in run.manifest["columns"]} == dict(observed.isna().sum()[:-1])
    run.export(tmp_path / "long.parquet", mice=True)
    original = pd.read_parquet(tmp_path / "long.parquet").query("`.imp` == 0").set_index("id").sort_index()
    assert original[observed.columns].isna().equals(observed.isna())
    assert "Imputed" in run.summary() and "Convergence" in run.report()


def test_the_summary_says_why_the_models_were_refreshed(tmp_path):
    frame = mixed_table()[["id", "x", "y"]]
    steps = [
        (frame[:300], {}, "first_run"),
        (frame[:340], {}, "few_changes"),
        (frame[:370], {}, "share"),  # 70 of 300, over two nights
        (frame[:380], {"refresh": True}, "requested"),
        (None, {"seed": 2}, "settings"),
        (frame[:390], {"seed": 2, "store_models": True}, "settings"),
        (frame.assign(x=frame["x"].mask(frame["id"] == 399)), {"seed": 2, "store_models": True}, "models_unfit"),
    ]
    for feed, options, reason in steps:
        summary, _ = keeping(tmp_path, feed, **options)
        action = "kept" if reason == "few_changes" else "refreshed"
        assert (summary["models"]["action"], summary["models"]["reason"]) == (action, reason)


def test_it_needs_ids_that_are_unique(tmp_path):
    frame = mixed_table()[["id", "x", "y"]]
    with pytest.raises(srmi.SrmiError, match="name an `id`"):
        keeping(tmp_path, frame, id=None)
    keeping(tmp_path, frame)
    with pytest.raises(srmi.SrmiError, match="duplicate"):
        keeping(tmp_path, pd.concat([frame, frame[:1]]))


def test_a_household_is_imputed_again_as_a_whole(tmp_path):
    frame = mixed_table()[["id", "x", "y"]].assign(home=lambda frame: frame["id"] // 4)
    frame.loc[1:3, "y"] = np.nan
    _, first = keeping(tmp_path, frame, cluster="home", method="normal")
    frame.loc[0, "x"] = 0.123
    summary, second = keeping(tmp_path, frame, cluster="home", method="normal")
    assert summary["records"] == {"new": 0, "changed": 1, "deleted": 0, "imputed_again": 3, "kept": 396}
    assert (first[0]["y"][1:4] != second[0]["y"][1:4]).all() and first[0][4:].equals(second[0][4:])


def test_so_is_an_outer_cluster_that_shares_a_value(tmp_path):
    frame = mixed_table()[["id", "x"]].assign(home=lambda frame: frame["id"] // 2, house=lambda frame: frame["id"] // 4)
    frame["rent"] = np.sin(frame["house"]).where(frame["house"] % 4 > 0)
    more = {"cluster": ["house", "home"], "columns": {"rent": {"per": "house"}}}
    keeping(tmp_path, frame, **more)
    summary, tables = keeping(tmp_path, frame.assign(x=frame["x"].mask(frame["id"] == 0, 0.123)), **more)
    assert summary["records"]["imputed_again"] == 3
    assert all((table.groupby("house")["rent"].nunique() == 1).all() for table in tables)


def test_a_decimal_may_come_and_go_in_a_text_file(tmp_path):
    frame, tables = mixed_table()[["id", "x", "visits"]].astype({"visits": object}), []
    for answer in (1, 1.5, 1):
        frame.loc[0, "visits"] = answer
        frame.to_csv(tmp_path / "in.csv", index=False)
        summary, [table, _] = keeping(tmp_path, None, {"input": str(tmp_path / "in.csv")})
        tables.append(table["visits"][1:].tolist())
        assert table["visits"][0] == answer
    assert summary["models"]["action"] == "kept" and tables[0] == tables[1] == tables[2]


def with_a_favourite_donor(**cells):
    """Row 0, to which rows 1 to 20 are closest."""
    frame = mixed_table(200)[["id", "x", "y"]]
    frame.loc[0:20, "x"] = 3.0
    for name, (value, others) in cells.items():
        frame[name] = others(frame)
        frame.loc[0, name], frame.loc[1:20, name] = value, None
    return frame


@pytest.mark.parametrize("method", [None, "pmm", "bbpmm", "cart", "lrd", "rov"])
def test_a_donor_is_erased_and_its_recipients_keep_their_values(tmp_path, method):
    value = 3.87654321
    frame = with_a_favourite_donor(y=(value, lambda frame: 1.3 * frame["x"].mask(frame["id"] > 20, frame["y"] / 2)))
    more = {"method": method, "nightly": {"keep_runs": 2}}
    _, first = keeping(tmp_path, frame, **more)
    assert method in ("lrd", "rov") or any((table["y"][1:] - value).abs().min() < 0.04 for table in first)
    summary, second = keeping(tmp_path, frame.drop(0), **more)
    assert all(new.equals(old.drop(0)) for old, new in zip(first, second, strict=True))
    assert summary["records"]["imputed_again"] == 0 and files_holding(tmp_path / "run", value)
    keeping(tmp_path, frame.drop([0, 1]), **more)
    assert files_holding(tmp_path / "run", value) == []


def assert_only_recipients_change(first, second, received):
    ids = [table.index[received(table)].drop(0) for table in first]
    assert any(map(len, ids))
    for old, new, own in zip(first, second, ids, strict=True):
        assert new.drop(own).equals(old.drop([0, *own])) and new.notna().all().all() and not received(new).any()


def test_but_not_from_a_donor_far_beyond_all_others(tmp_path):
    frame = with_a_favourite_donor(y=(98.7654321, lambda frame: frame["y"]))
    _, first = keeping(tmp_path, frame, method="pmm")
    summary, second = keeping(tmp_path, frame.drop(0), method="pmm")
    assert_only_recipients_change(first, second, lambda table: table["y"] > 50)
    for said in (summary, keeping(tmp_path, frame.drop([0, 199]), method="pmm")[0]):
        assert any("has lost values" in text for text in said["warnings"])
    assert not any("has lost values" in text for text in keeping(tmp_path, None, refresh=True)[0]["warnings"])


@pytest.mark.parametrize("wrong", [-9, 99, 130, 0.5])
def test_nor_a_mistake_that_is_mended(tmp_path, wrong):
    frame = with_a_favourite_donor(age=(wrong, lambda frame: (50 + np.sign(wrong - 50) * 10 * frame["x"]).round()))
    _, first = keeping(tmp_path, frame := frame.drop(columns="y"), method="pmm", m=5)
    summary, second = keeping(tmp_path, frame.assign(age=frame["age"].replace(wrong, 50)), method="pmm", m=5)
    assert_only_recipients_change(first, [each.drop(0) for each in second], lambda table: table["age"] == wrong)
    assert any("has lost values" in text for text in summary["warnings"])


def test_nor_a_code_that_is_copied_exactly(tmp_path):
    frame = with_a_favourite_donor(y=(4711.0, lambda frame: (4000 + 100 * frame["y"]).round()))
    more = {"method": "pmm", "nightly": {"copy_exactly": ["y"]}}
    _, first = keeping(tmp_path, frame, **more)
    assert all(table["y"].isin(frame["y"]).all() for table in first)
    _, second = keeping(tmp_path, frame.drop(0), **more)
    assert_only_recipients_change(first, second, lambda table: table["y"] == 4711)
    with pytest.raises(srmi.SrmiError, match="copy_exactly"):
        keeping(tmp_path, frame, {"copy_exactly": ["z"]})


@pytest.mark.parametrize("method", [None, "pmm"])
@pytest.mark.parametrize(("lone", "others"), [("astronaut", ["a", "b"]), (98765, [1, 2])])
def test_nor_a_label_that_was_its_alone(tmp_path, method, lone, others):
    frame = with_a_favourite_donor(job=(lone, lambda frame: pd.Series(others * 100, dtype=object)))
    more = {"columns": {"job": {"method": method, "type": "nominal" if lone == 98765 else None}}}
    _, first = keeping(tmp_path, frame, **more)
    summary, second = keeping(tmp_path, frame.drop(0), **more)
    assert summary["models"]["action"] == "kept"
    assert_only_recipients_change(first, second, lambda table: table["job"] == lone)
    assert srmi.load(tmp_path / "run").apply(frame[1:30].infer_objects()).complete(1)["job"].isin(others).all()
    srmi.prune(tmp_path / "run", keep=1)
    assert files_holding(tmp_path / "run", 98765.0, "astronaut", "98765,", "98765]") == []


def test_one_odd_answer_does_not_refresh_the_models(tmp_path):
    """Although the column then has another type, or gains its flags."""
    frame = mixed_table()[["id", "x", "y"]].assign(owner=lambda frame: (frame["x"] > 0).astype(float), sex="f")
    frame.loc[::2, "sex"], frame.loc[10:40, "owner"] = "m", np.nan
    _, first = keeping(tmp_path, frame, flags=True)
    frame.loc[0, ["owner", "sex", "x"]] = 2, "d", np.nan
    summary, second = keeping(tmp_path, frame, flags=True)
    assert summary["models"]["action"] == "kept"
    for old, new in zip(first, second, strict=True):
        assert new[old.columns][1:].equals(old[1:]) and new["x_imputed"].tolist() == [True] + [False] * 399


def test_nor_does_a_new_number_in_a_constant_that_a_bound_reads(tmp_path):
    frame, more = mixed_table()[["id", "x", "y"]].assign(most=40.0), {"columns": {"y": {"max": "most"}}}
    keeping(tmp_path, frame, exclude=["most"], **more)
    frame.loc[0, ["most", "y"]] = -1.5, np.nan
    summary, tables = keeping(tmp_path, frame, exclude=["most"], **more)
    assert summary["models"]["action"] == "kept" and all(table["y"][0] <= -1.5 for table in tables)


def test_a_run_made_without_it_is_not_kept(tmp_path):
    frame = mixed_table()[["id", "x", "y"]]
    keeping(tmp_path, frame, {"keep_imputed": False})
    assert keeping(tmp_path, frame[1:])[0]["models"]["reason"] == "first_run"


def test_a_deleted_row_leaves_the_donors_of_shares(tmp_path):
    frame = mixed_table(200)[["id", "x", "y"]].assign(y=lambda frame: frame["y"].abs().round(1), most=9.0)
    frame.loc[0, ["y", "most"]], frame.loc[1, "y"], frame.loc[2:3, "y"] = (1.23456789, 8.7654321), 0.5, 0.5
    frame["most"] += frame["id"] % 3

    def donors(feed):
        summary = keeping(tmp_path, feed, rules=["y <= most"])[0]
        stored = codec.decode(srmi.load(tmp_path / "run")._data.models()).scheme.book.donors
        return summary["models"]["action"], stored["x"].shape[1]

    _, before = donors(frame)
    assert donors(frame.drop(0))[0] == "kept"
    action, after = donors(frame.drop([0, 1]))  # whose tied values others have too
    srmi.prune(tmp_path / "run", keep=1)
    assert files_holding(tmp_path / "run", 1.23456789) == files_holding(tmp_path / "run", 8.7654321) == []
    assert action == "kept" and after == before - 2


def test_what_it_had_answered_before_a_correction_goes_too(tmp_path):
    frame = mixed_table(200)[["id", "x", "y"]]
    frame.loc[0, "y"] = 0.123456789
    keeping(tmp_path, frame)
    frame.loc[0, "y"] = 0.2
    assert keeping(tmp_path, frame)[0]["records"]["imputed_again"] == 0
    keeping(tmp_path, frame.drop(0))
    srmi.prune(tmp_path / "run", keep=1)
    assert files_holding(tmp_path / "run", 0.123456789) == []
