"""Every argument under s3:// and s3a://, with the default engine, against moto."""

import io
import json
import os
import uuid
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from deltalake import write_deltalake
from helpers import s3_mock
from helpers.nights import NO_R_HAT, SETTINGS, Broken, break_at, files_holding
from helpers.people import people, synthesize
from helpers.tables_for_tests import impute, mixed_table, tables

import srmi_spark as srmi
from srmi_spark import SrmiError
from srmi_spark.cli import main
from srmi_spark.engine.locations import locate
from srmi_spark.tables import local_store, s3, sources
from srmi_spark.tables.local_store import LocalStore
from srmi_spark.tables.runs.documents import Documents
from srmi_spark.tables.runs.locks import locked

# On one worker, so that one server serves all.
pytestmark = [pytest.mark.filterwarnings("ignore::srmi_spark.SrmiWarning"), pytest.mark.xdist_group("s3")]
FRAME = mixed_table(60)[["id", "x", "y"]]
RELEASE = {"synthesize": ["income"]}


@pytest.fixture(scope="module", autouse=True)
def endpoint():
    with s3_mock.started() as address:
        yield address


@pytest.fixture(autouse=True)
def nothing_left_here(tmp_path_factory, monkeypatch):
    monkeypatch.chdir(folder := tmp_path_factory.mktemp("here"))
    yield
    assert not os.listdir(folder)


@pytest.fixture
def home():
    return f"s3://data/{uuid.uuid4().hex}"


@pytest.fixture(scope="module")
def run():
    return impute(FRAME, id="id")


def other(url):
    return url.replace("s3://", "s3a://")


def at(url):
    return locate(url, "output")


def put_delta(url, frame=FRAME, **options):
    rows = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    write_deltalake(url, rows, mode="overwrite", storage_options=s3.delta_options(at(url)), **options)


def put_parquet(url, frame=FRAME):
    pq.write_table(pa.Table.from_pandas(frame, preserve_index=False), at(url).key, filesystem=s3.filesystem(at(url)))


def assert_same(found, expected):
    for a, b in zip(tables(found), tables(expected), strict=True):
        pd.testing.assert_frame_equal(a, b, check_exact=True)


@pytest.mark.parametrize("spell", [str, other, Path])
def test_every_kind_of_input_gives_the_tables_of_its_rows(home, run, spell):
    put_delta(f"{home}/delta")
    put_parquet(f"{home}/one.parquet")
    put_parquet(f"{home}/parts/a.parquet", FRAME[:30])
    put_parquet(f"{home}/parts/b.parquet", FRAME[30:])
    s3.write(at(f"{home}/text é.csv"), FRAME.to_csv(index=False).encode())
    for name in ("delta", "one.parquet", "parts/", "text é.csv"):
        found = impute(spell(f"{home}/{name}"), id="id", scratch=f"{home}/scratch")
        assert found.manifest["engine"] == "local" and found.manifest["input"]["location"].startswith("s3")
        assert_same(found, run)


def test_partitions_become_columns(home):
    put_delta(f"{home}/delta", FRAME.assign(part=FRAME["id"] % 2), partition_by="part")
    for part in (0, 1):
        put_parquet(f"{home}/hive/part={part}/a.parquet", FRAME[part::2])
    for name in ("delta", "hive"):
        rows = impute(f"{home}/{name}", id="id").complete(1)
        assert len(rows) == 60 and (rows["part"] == rows["id"] % 2).all()


def test_a_run_is_saved_replaced_pooled_reported_and_exported(home, run):
    impute(FRAME, id="id", m=3, seed=2, out=other(f"{home}/run"))
    run.save(f"{home}/run")
    assert_same(stored := srmi.load(other(f"{home}/run")), run)
    assert srmi.load(f"{home}/run@1").m == 3
    assert_same(stored.apply(FRAME, seed=1), run.apply(FRAME, seed=1))
    assert not s3.files(at(f"{home}/run/lock"))

    main(["pool", f"{home}/run", "--formula", "y ~ x", "--out", other(f"{home}/run/results")])
    results = LocalStore().read(at(f"{home}/run/results"))[0].to_arrow()
    assert results["estimate"].to_pylist() == run.pool("y ~ x").to_frame()["estimate"].tolist()
    main(["report", f"{home}/run", "--to", other(f"{home}/report.html")])
    assert b"</html>" in s3.read(at(f"{home}/report.html"))
    main(["export", f"{home}/run", "--to", other(f"{home}/long.csv.gz")])
    long = pd.read_csv(io.BytesIO(s3.read(at(f"{home}/long.csv.gz"))), compression="gzip")
    assert long["y"].tolist() == pytest.approx(pd.concat(tables(run))["y"].tolist())
    with pytest.raises(SrmiError, match="is a run, not one table"):
        impute(f"{home}/run")


def test_a_release_keeps_its_rule_and_stays_apart(home, run, tmp_path):
    release = synthesize(people(100), RELEASE, out=other(f"{home}/public"), audit=tmp_path)
    expected = release.pool("income ~ age").to_frame()
    assert s3.read(at(f"{home}/public/README.txt"))
    for name in ("long.csv", "long.parquet"):
        srmi.load(f"{home}/public").export(f"{home}/{name}")
        pd.testing.assert_frame_equal(srmi.pool(f"{home}/{name}", "income ~ age").to_frame(), expected)

    put_parquet(f"{home}/used/a.parquet")
    for place, said in (("public", "already holds"), ("used", "already holds"), ("public/in", "lies inside")):
        with pytest.raises(SrmiError, match=said):
            release.save(f"{home}/{place}")
    with pytest.raises(SrmiError, match="scratch is confidential"):
        synthesize(people(100), RELEASE, out=f"{home}/new", audit=tmp_path, scratch=other(f"{home}/new/work"))
    with pytest.raises(SrmiError, match="is a release"):
        run.report(other(f"{home}/public/deep/report.html"))
    with pytest.raises(SrmiError, match="is a public release"):
        run.save(f"{home}/public")


def test_a_nightly_job_resumes_publishes_and_then_rests(home, run, tmp_path, capsys):
    put_delta(f"{home}/input")
    places = {"input": f"{home}/input", "out": other(f"{home}/run"), "release": f"{home}/public"}
    config = SETTINGS | {"scratch": f"{home}/work", "analyses": [{"formula": "y ~ x"}]}
    config |= {"release": {"synthesize": ["y"], "copies": 2}}
    config |= {"nightly": places | {"audit": str(tmp_path), "gates": NO_R_HAT, "checkpoint_seconds": 0}}
    with pytest.raises(Broken), break_at(event="checkpoint", passes=2):
        srmi.nightly(config)
    config["nightly"]["checkpoint_seconds"] = 600
    (tmp_path / "night.yaml").write_text(yaml.safe_dump(config))
    main(["nightly", str(tmp_path / "night.yaml"), "--summary", f"{home}/summary.json"])
    record = json.loads(s3.read(at(f"{home}/summary.json")))
    assert (record["status"], record["resumed_after_pass"]) == ("published", 2)
    assert_same(srmi.load(f"{home}/run"), impute(FRAME, **SETTINGS, analyses=config["analyses"]))
    assert srmi.load(record["release"]).manifest["kind"] == "release"
    assert not s3.files(at(f"{home}/run/checkpoint"))
    assert srmi.nightly(config)["status"] == "unchanged"


def test_a_deleted_respondent_is_erased(home, tmp_path):
    frame = FRAME.assign(y=FRAME["y"].mask(FRAME["id"] == 0, 1.23456789))
    config = SETTINGS | {"nightly": {"input": f"{home}/in.parquet", "out": f"{home}/run", "keep_imputed": True}}

    def holding(copy):
        pa.fs.copy_files(at(f"{home}/run").key, str(copy), source_filesystem=s3.filesystem(at(home)))
        return files_holding(copy, 1.23456789)

    for feed in (frame, frame[1:]):
        put_parquet(f"{home}/in.parquet", feed)
        summary = srmi.nightly(config)
    assert summary["records"]["kept"] == 59 and holding(tmp_path / "before")
    assert srmi.prune(f"{home}/run", keep=1)["left_to_erase"] == [] == holding(tmp_path / "after")
    assert len(srmi.load(f"{home}/run").complete(2)) == 59


def test_a_changed_file_has_another_stamp(home):
    put_parquet(f"{home}/parts/a.parquet")
    before = sources.input_stamp(f"{home}/parts", "auto")
    assert before and before == sources.input_stamp(other(f"{home}/parts"), "auto")
    put_parquet(f"{home}/parts/b.parquet")
    assert before != sources.input_stamp(f"{home}/parts", "auto")


def test_what_is_too_large_for_memory_goes_to_spark(home, monkeypatch):
    def start():
        raise SrmiError("Spark was wanted")

    put_delta(f"{home}/delta")
    put_parquet(f"{home}/parts/a.parquet")
    monkeypatch.setattr(sources, "_MEMORY_PER_STORED_BYTE", 2**50)
    monkeypatch.setattr(sources, "get_session", start)
    for name in ("delta", "parts"):
        with pytest.raises(SrmiError, match="Spark was wanted"):
            impute(f"{home}/{name}")


def test_rights_to_one_prefix_are_enough(run, tmp_path):
    run.save("s3://fenced/ours/run")
    srmi.load("s3://fenced/ours/run").export("s3://fenced/ours/long.csv")
    synthesize(people(100), RELEASE, out="s3://fenced/ours/public", audit=tmp_path)
    assert srmi.pool("s3://fenced/ours/long.csv", "y ~ x").m == 2


def test_credentials_may_come_from_a_profile(home, run, tmp_path, monkeypatch):
    (tmp_path / "keys").write_text("[default]\naws_access_key_id = dummy\naws_secret_access_key = dummy\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    put_delta(home)
    assert_same(impute(home, id="id"), run)


@pytest.mark.parametrize(
    ("bucket", "said"), [("absent", "does not exist. Create it"), ("closed", "was denied. Check the credentials")]
)
def test_a_missing_bucket_or_a_denied_request_is_one_line(run, tmp_path, capsys, bucket, said):
    run.save(stored := str(tmp_path / "run"))
    url, source = f"s3a://{bucket}/x", f"{stored}/imp_1"
    for arguments in (
        ["impute", f"{url}.csv", "--out", str(tmp_path / "new")],
        ["impute", source, "--out", url],
        ["pool", url, "--formula", "y ~ x"],
        ["pool", stored, "--formula", "y ~ x", "--out", url],
        ["export", stored, "--to", f"{url}.csv"],
        ["report", stored, "--to", f"{url}.html"],
        ["runs", url],
    ):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        lines = capsys.readouterr().err.removeprefix("Reading\n").splitlines()
        assert stop.value.code == 2 and len(lines) == 1 and said in lines[0] and url in lines[0], arguments


def test_a_denied_write_is_found_before_the_work(run, monkeypatch):
    monkeypatch.setattr("srmi_spark.workflows.impute.impute_planned", None)
    for write in (lambda: impute(FRAME, out="s3://sealed/run"), lambda: run.export("s3://sealed/long.csv")):
        with pytest.raises(SrmiError, match="was denied"):
            write()


@pytest.mark.parametrize("spell", [str, Path])
def test_what_cannot_take_a_url_refuses_it(home, run, tmp_path, spell):
    places = {"input": "absent", "out": f"{home}/run", "release": f"{home}/public", "audit": f"{home}/audits"}
    for use in (
        lambda: synthesize(people(100), RELEASE, out=f"{home}/public", audit=spell(f"{home}/audit")),
        lambda: srmi.nightly({"nightly": places, "release": RELEASE}),
        lambda: srmi.nightly({}, summary=spell("memory://data/summary.json")),
        lambda: impute(FRAME, spell(f"{home}/settings.yaml")),
        lambda: run.export(spell("memory://data/long.csv")),
        lambda: run.report(spell("memory://data/report.html")),
    ):
        with pytest.raises(SrmiError, match="URL"):
            use()
    assert not s3.files(at(home))


@pytest.mark.parametrize("url", ["s3://key:secret@data/run", "s3://", "s3://data/a/../run", "s3://data/a#b"])
def test_a_url_that_clients_read_differently_is_refused(run, url):
    with pytest.raises(SrmiError, match=r"must be like|'\.\.'|cannot hold") as refusal:
        run.save(url)
    assert "secret" not in str(refusal.value)


def test_nothing_of_someone_else_is_replaced(home, run):
    put_delta(f"{home}/a/models")
    put_parquet(f"{home}/b/imp_2/part.parquet")
    before = sources.input_stamp(home, "auto")
    for write, said in (
        (lambda: run.save(f"{home}/a"), "no part of a run"),
        (lambda: run.save(f"{home}/b"), "no part of a run"),
        (lambda: run.export(f"{home}/a/models/long.csv"), "inside a Delta table"),
        (lambda: impute(f"{home}/b/imp_2").export(other(f"{home}/b/imp_2/long.csv")), "the run's input"),
        (lambda: srmi.pool(run, "y ~ x", out=f"{home}/b"), "other than pooled results"),
        (lambda: srmi.ampute(FRAME[["id", "x"]], out=f"{home}/b"), "exists"),
    ):
        with pytest.raises(SrmiError, match=said):
            write()
    assert sources.input_stamp(home, "auto") == before


@pytest.mark.parametrize("first", [True, False])
def test_of_two_racing_commits_the_store_takes_one(home, monkeypatch, first):
    def after_a_rival(*arguments, **options):
        monkeypatch.setattr(local_store, "write_deltalake", write_deltalake)
        documents.write("manifest", "rival", revision)
        write_deltalake(*arguments, **options)

    documents = Documents(at(home), LocalStore())
    if not first:
        documents.write("manifest", "earlier")
    revision = documents.revision("manifest")
    monkeypatch.setattr(local_store, "write_deltalake", after_a_rival)
    with pytest.raises(SrmiError, match="Another run is writing"):
        documents.write("manifest", "late", revision)
    assert documents.read("manifest") == "rival"


def test_both_schemes_share_one_lock(home, run):
    with locked(at(other(home)), LocalStore()), pytest.raises(SrmiError, match="Another run is writing"):
        run.save(home)


def test_a_table_that_comes_back_changed_is_not_published(home, run, monkeypatch):
    def write(url, rows, **options):
        write_deltalake(url, rows.slice(1) if str(url).endswith("imp_2") else rows, **options)

    monkeypatch.setattr(local_store, "write_deltalake", write)
    with pytest.raises(SrmiError, match="59 rows of 60"):
        run.save(home)
    with pytest.raises(SrmiError, match="no manifest"):
        srmi.load(home)


def test_a_log_cannot_lead_outside_its_table(home, run):
    run.save(home)
    log = s3.read(place := at(f"{home}/imp_1/_delta_log/{0:020}.json"))
    vector = {"storageType": "p", "pathOrInlineDv": "s3://data/else.bin", "sizeInBytes": 1, "cardinality": 1}
    for change in ({"path": "s3://data/else.parquet"}, {"path": "../else.parquet"}, {"deletionVector": vector}):
        actions = [json.loads(line) for line in log.splitlines()]
        for action in actions:
            action.get("add", {}).update(change)
        s3.write(place, "\n".join(map(json.dumps, actions)).encode())
        with pytest.raises(SrmiError, match="outside itself"):
            srmi.load(home)


def test_a_session_without_the_connector_says_how_to_get_it(spark, home, run):
    put_delta(f"{home}/input")
    assert_same(impute(f"{home}/input", id="id"), run)
    for source, settings in ((f"{home}/input", {}), (FRAME, {"out": home}), (FRAME, {"scratch": other(home)})):
        with pytest.raises(SrmiError, match=r"^Spark has no S3 connector.*SRMI_SPARK_S3=1.*hadoop-aws.*$"):
            impute(source, engine="spark", **settings)
