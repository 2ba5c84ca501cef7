"""A run is published only as it was imputed, by one writer, over nothing but its own tables, and for good."""

import json
import os
import shutil
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from helpers.nights import deliver, night
from helpers.tables_for_tests import impute, mixed_table

import srmi_spark as srmi
from srmi_spark import SrmiError
from srmi_spark.engine.locations import locate
from srmi_spark.tables import local_store
from srmi_spark.tables.commits import RETENTION, check_inside
from srmi_spark.tables.runs.documents import Documents
from srmi_spark.tables.runs.read_back import check_read_back
from srmi_spark.tables.sources import store

pytestmark = pytest.mark.filterwarnings("ignore::srmi_spark.SrmiWarning")
STORED = Path(__file__).with_name("stored") / "format_1"
THEIRS = pa.table({"precious": [1, 2]})


@pytest.fixture(scope="module")
def runs():
    return [impute(mixed_table(60, seed=seed)[["id", "x", "y"]]) for seed in (0, 1)]


def incomes(run):
    return run.complete(1)["y"].tolist()


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda rows: rows.slice(1), "59 rows of 60"),
        (lambda rows: rows.rename_columns(["id", "y", "x"]), "other values in 'x', 'y'"),
        (lambda rows: rows.set_column(2, "y", rows["y"].cast("float32", False).cast("float64")), "other values in 'y'"),
    ],
)
def test_a_table_that_comes_back_changed_is_not_published(runs, tmp_path, monkeypatch, spoil, said):
    def write(path, rows, **options):
        write_deltalake(path, spoil(rows) if Path(path).name == "imp_2" else rows, **options)

    runs[0].save(tmp_path)
    monkeypatch.setattr(local_store, "write_deltalake", write)
    with pytest.raises(SrmiError, match=said):
        runs[1].save(tmp_path)
    assert incomes(srmi.load(tmp_path)) == incomes(runs[0])


def test_nor_is_one_whose_files_sparks_tasks_wrote(spark, tmp_path, monkeypatch):
    from srmi_spark.tables.runs import writing_by_tasks

    run, commit = impute(mixed_table(60)[["id", "x", "y"]], engine="spark"), writing_by_tasks._commit

    def spoiling(spoil):
        def spoiled(table, schema, actions, label):
            if table.name.endswith("imp_2"):
                pq.write_table(spoil(pq.read_table(file := Path(table.name, actions[0].path))), file)
            return commit(table, schema, actions, label)

        return spoiled

    run.save(tmp_path)
    for spoil, said in [
        (lambda rows: rows.slice(1), "59 rows of 60"),
        (lambda rows: rows.set_column(2, "y", rows["y"].cast("float32", False).cast("float64")), "other values in 'y'"),
    ]:
        monkeypatch.setattr(writing_by_tasks, "_commit", spoiling(spoil))
        with pytest.raises(SrmiError, match=said):
            run.save(tmp_path)
    assert len(srmi.runs(tmp_path)) == 1 and sorted(incomes(srmi.load(tmp_path))) == sorted(incomes(run))


def test_checksums_see_values_and_gaps_but_not_the_order_of_rows(engine):
    def table(x, tags):
        return store(engine).hold(pa.table({"x": x, "tags": pa.array(tags, pa.map_(pa.string(), pa.int64()))}))

    written = table([float("nan"), 1.0], [[("a", 1)], None])
    check_read_back([written], [table([1.0, float("nan")], [None, [("a", 1)]])])
    with pytest.raises(SrmiError, match="other values in 'x', 'tags'"):
        check_read_back([written, written], [written, table([None, 1.0], [[("a", 2)], None])])


@pytest.mark.parametrize("name", ["imp_1", "imp_2", "gaps", "models", "manifest", "lock"])
@pytest.mark.parametrize("delta", [True, False])
def test_a_table_of_someone_else_under_a_url_is_not_replaced(runs, tmp_path, name, delta):
    write_deltalake(tmp_path / name, THEIRS) if delta else pq.write_to_dataset(THEIRS, tmp_path / name)
    before = sorted((tmp_path / name).rglob("*"))
    with pytest.raises(SrmiError, match=f"{name}', which is no part of a run"):
        runs[0].save(tmp_path.as_uri())
    assert sorted((tmp_path / name).rglob("*")) == before


def test_nor_is_one_emptied_or_dropped_while_tidying(runs, tmp_path):
    for name in ("imp_3", "checkpoint/sums"):
        write_deltalake(tmp_path / "run" / name, THEIRS)
    runs[0].save(url := (tmp_path / "run").as_uri())
    deliver(tmp_path)
    with pytest.raises(SrmiError, match="sums', which is no part"):
        srmi.nightly(night(tmp_path, engine="local", nightly={"out": url}))
    assert [DeltaTable(tmp_path / "run" / name).version() for name in ("imp_3", "checkpoint/sums")] == [0, 0]


def test_nor_one_in_a_folder_that_is_no_run(runs, tmp_path):
    write_deltalake(tmp_path / "models", THEIRS)
    with pytest.raises(SrmiError, match="no part of a run"):
        runs[0].save(tmp_path)


def test_upkeep_leaves_a_table_ours(runs, tmp_path):
    runs[0].save(tmp_path.as_uri())
    for number in range(12):
        DeltaTable(tmp_path / "manifest").alter.set_table_properties({"delta.checkpointInterval": str(number + 5)})
    runs[1].save(tmp_path.as_uri())
    assert incomes(srmi.load(f"{tmp_path.as_uri()}@1", "local")) == incomes(runs[0])


@pytest.mark.parametrize("made", ["TABLE {} USING delta", "TABLE {} USING parquet", "VIEW {}"])
def test_a_catalog_table_of_someone_else_is_not_replaced(spark, runs, made):
    prefix = f"default.lfs_{made.split()[-1].strip('{}')}"
    spark.sql(f"CREATE {made.format(f'{prefix}_models')} AS SELECT 7 AS precious")
    with pytest.raises(SrmiError, match=f"'{prefix}_models', which is no part"):
        runs[0].save(prefix)
    assert spark.table(f"{prefix}_models").first()["precious"] == 7


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("spell", [str, Path.as_uri])
def test_of_two_writers_that_both_believe_they_hold_the_lease_one_publishes(runs, tmp_path, spell, first):
    if not first:
        runs[0].save(spell(tmp_path))
    with pytest.raises(SrmiError, match="Another run"):
        runs[0]._data.write(
            spell(tmp_path),
            lambda *_: None,
            lambda: runs[1]._data.write(spell(tmp_path), lambda *_: None, lambda: None),
        )
    assert incomes(srmi.load(spell(tmp_path), "local")) == incomes(runs[1])
    assert len(srmi.runs(spell(tmp_path), "local")) == 2 - first


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("spell", [str, Path.as_uri])
def test_a_rival_in_the_last_instant_still_wins_alone(tmp_path, monkeypatch, spell, first):
    documents = Documents(locate(spell(tmp_path), "output"), store("local"))
    if not first:
        documents.write("manifest", "old")
    seen, (owner, step) = documents.revision("manifest"), (local_store, "write_deltalake")
    if spell is str:
        owner, step = Path, "replace"

    def after_a_rival(*arguments, **options):
        monkeypatch.undo()
        documents.write("manifest", "rival", seen)
        getattr(owner, step)(*arguments, **options)

    monkeypatch.setattr(owner, step, after_a_rival)
    with pytest.raises(SrmiError, match="Another run"):
        documents.write("manifest", "mine", seen)
    assert documents.read("manifest") == "rival"


@pytest.mark.parametrize("kind", ["catalog", "url"])
def test_spark_commits_a_manifest_only_over_the_one_that_it_read(spark, tmp_path, kind):
    documents = Documents(locate("default.race" if kind == "catalog" else tmp_path.as_uri(), "output"), store("spark"))
    rival = documents if kind == "catalog" else Documents(documents.place, store("local"))
    if kind == "url":
        rival.write("manifest", "old")
    seen = documents.revision("manifest")
    rival.write("manifest", "rival", seen)
    with pytest.raises(SrmiError, match="Another run"):
        documents.write("manifest", "late", seen)
    assert documents.read("manifest") == "rival"


def test_files_are_found_inside_a_folder_however_their_paths_are_escaped():
    place, folder = locate("run", "run"), Path("/a #é?/run").as_uri()
    check_inside(place, folder, ["part.parquet", "file:/a #é?/run/part.parquet", f"{folder}/part.parquet"])
    for file in ("file:/a #é?/run2/part.parquet", "s3://bucket/a #é?/run/part.parquet"):
        with pytest.raises(SrmiError, match="outside itself"):
            check_inside(place, folder, [file])


def aged(folder, days):
    then = time.time() - days * 86_400
    for log in folder.rglob("_delta_log/*.json"):
        actions = [json.loads(line) for line in log.read_text().splitlines()]
        for action in actions:
            action.get("commitInfo", {})["timestamp"] = int(then * 1000)
        log.write_text("\n".join(map(json.dumps, actions)))
        os.utime(log, (then, then + int(log.stem)))
    return folder


def test_an_old_run_opens_and_its_tables_are_then_kept_for_good(engine, tmp_path):
    folder = aged(shutil.copytree(STORED / "reordered/run", tmp_path / "an é+run"), 40)
    earlier = srmi.load(f"{folder}@1", engine)
    assert sum(rows.num_rows for rows in earlier._data.tables[0].batches()) == 12
    earlier.save(folder)
    for name in ("imp_1", "gaps"):
        assert DeltaTable(folder / name).metadata().configuration.items() >= RETENTION.items()


def test_a_new_run_outlives_the_default_upkeep_of_its_tables(runs, tmp_path):
    for run in runs:
        run.save(tmp_path)
    table = DeltaTable(aged(tmp_path, 400) / "imp_1")
    table.create_checkpoint()
    table.cleanup_metadata()
    assert not table.vacuum(dry_run=False)
    assert incomes(srmi.load(f"{tmp_path}@1")) == incomes(runs[0])


def test_a_large_table_replaces_another_in_the_order_of_its_rows(tmp_path, monkeypatch):
    """Its files are then PyArrow's."""
    ids = pa.array(range(70_000)).take(list(range(69_999, -1, -1)))
    kinds = {"text": pa.string(), "time": pa.timestamp("us"), "zoned": pa.timestamp("us", "UTC"), "x y": pa.float64()}
    rows = pa.table({"id": ids} | {name: ids.cast(kind) for name, kind in kinds.items()})
    rows = rows.append_column("nested", pa.ListArray.from_arrays(list(range(70_001)), ids))
    store, place = local_store.LocalStore(), locate(tmp_path / "table", "output")
    store.write(store.hold(rows.slice(0, 5)), place, rows.column_names)
    monkeypatch.setattr(local_store, "write_deltalake", None)
    version = store.write(store.hold(rows), place, rows.column_names)
    assert store.read(place, version, rows.schema)[0].to_arrow().equals(rows)
    assert len(store.read(place, version - 1)[0].to_arrow()) == 5
    theirs = DeltaTable(place.name)
    assert pa.table(theirs.scan(), schema=pa.schema(theirs.schema().to_arrow())).sort_by("id")["text"][7].as_py() == "7"
