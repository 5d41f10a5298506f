"""What is refused before a site opens a port: its keys, its study, and its own policy."""

import os
import stat

import numpy as np
import pandas as pd
import pytest
from commands import command_here
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from local_studies import NAMES, RING, small_study

from torch_hiso.base.settings.site import OwnFile, Policy, SiteSettings
from torch_hiso.base.settings.study import read_study
from torch_hiso.base.settings.study_job import study_job
from torch_hiso.errors import InputError


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return small_study(tmp_path, names=NAMES[:2], links=RING[:1])


def dry_run(study, *overrides):
    return command_here("torch_hiso.site", *study.arguments("north"), "dry_run=true", *overrides)


def test_keygen_writes_a_private_key_once(tmp_path, capsys):
    arguments = ("torch_hiso.keygen", "name=north", f"output={tmp_path}/keys")
    mask = os.umask(0)
    try:
        assert command_here(*arguments) == 0
    finally:
        os.umask(mask)
    path = tmp_path / "keys/north.key"
    key = path.read_bytes()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    certificate = x509.load_pem_x509_certificate(path.with_suffix(".crt").read_bytes())
    assert certificate.public_key() == serialization.load_pem_private_key(key, None).public_key()
    assert certificate.fingerprint(hashes.SHA256()).hex() in capsys.readouterr().out
    path.with_suffix(".crt").unlink()
    assert "never overwritten" in command_here(*arguments)
    assert path.read_bytes() == key
    assert "A site's name" in command_here("torch_hiso.keygen", "name=../north")


@pytest.mark.parametrize("kind", ["Ed25519", "secp521r1"])
def test_a_key_that_grpc_can_not_listen_with_is_named(study, kind):
    is_ed = kind == "Ed25519"
    key = ed25519.Ed25519PrivateKey.generate() if is_ed else ec.generate_private_key(ec.SECP521R1())
    path = study.folder / "east.crt"
    old = x509.load_pem_x509_certificate(path.read_bytes())
    dates = old.not_valid_before_utc, old.not_valid_after_utc
    builder = x509.CertificateBuilder(old.subject, old.subject, key.public_key(), 1, *dates)
    certificate = builder.sign(key, None if is_ed else hashes.SHA256())
    path.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
    assert f"the kind {kind}, but gRPC's TLS takes only" in dry_run(study)


@pytest.mark.parametrize(
    "setting",
    [
        *("solver._target_=own.Solver", "+solver._target_=own.Solver", "solver=custom"),
        *("solver.name=own.Solver", "solver={_target_:own.Solver}", "solver=../own"),
        "solver=DSGD",
        *("solver@data=dhiso", "experiment=paper", "l2=${oc.env:HOME}", "l2='\\${seed}'"),
        *("data.recode={ward:{red:'${oc.env:HOME}'}}", "data={path:other.csv}", "data=file"),
        *("data.path=other.csv", "data.paths=[a,b]", "data.test_path=other.csv", "graph=file"),
        *("resume=elsewhere", "hydra.run.dir=elsewhere", "hydra.searchpath=[elsewhere]"),
        *("policy.min_count=0", "++policy.min_rows=0", "timeout=1", "~l2", "l2=1,2", "l2=["),
        "log_distance=true",
    ],
)
def test_a_study_can_not_run_code_choose_paths_or_loosen_a_policy(study, setting):
    study.settings.append(setting)
    path = study.write_study("north")
    site = SiteSettings(path, "north", OwnFile("north.csv", {}, {}), Policy(), dry_run=True)
    with pytest.raises(
        InputError, match=r"can't set|could run code|one value|can't read|no solver"
    ):
        study_job(read_study(path), site)


def test_the_command_refuses_such_a_study_before_it_runs_anything(study):
    (study.folder / "own.py").write_text("open('ran', 'w')")
    study.settings += ["solver=custom", "solver._target_=own.Solver"]
    assert dry_run(study).startswith("error: In the settings of")
    assert not (study.folder / "ran").exists()


SOUND = """
sites:
  north: {certificate: north.crt, address: "localhost:7400"}
  east: {certificate: east.crt}
links: [[north, east]]
"""


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("links:", "policy: {min_rows: 0}\nlinks:", "can't have 'policy'"),
        ("east.crt}", "east.crt, key: east.key}", "can't have 'key'"),
        ("east.crt", "../east.crt", "outside its own folder"),
        ("east.crt", "/east.crt", "outside its own folder"),
        ("east.crt", "!!python/name:print x", "tags and aliases"),
        ("[[north, east]]", "[&a [north, east], *a]", "tags and aliases"),
        ("localhost:7400", "unix:own.socket", "Write HOST:PORT"),
        ("localhost:7400", "localhost:99999", "Write HOST:PORT"),
        (', address: "localhost:7400"', "", "neither north nor east has an address"),
        ("[[north, east]]", "[]", "no links join 'east'"),
        ("[[north, east]]", "[[north, west]]", "must name two of"),
        ("  east:", "  north:", "stands twice"),
        ("  east:", "  ../east:", "A site's name"),
        ("links:", "links", "not YAML"),
        ("links:", "settings: l2=1\nlinks:", "must be a list"),
    ],
)
def test_a_faulty_study_is_refused(tmp_path, old, new, words):
    (tmp_path / "given.yaml").write_text(SOUND.replace(old, new))
    with pytest.raises(InputError, match=words):
        read_study(tmp_path / "given.yaml")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("east.crt", "east.key", "is no certificate"),
        ("east.crt", "north.crt", "have one certificate"),
        ("links:", "settings: [l2=-1]\nlinks:", "l2 is -1"),
    ],
)
def test_a_faulty_study_gets_one_message(study, old, new, words):
    (study.folder / "given.yaml").write_text(SOUND.replace(old, new))
    assert words in dry_run(study, "study=given.yaml")


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("key=east.key", "is not the key of the certificate"),
        ("key=north.crt", "is no private key"),
        ("name=west", "The study has no site west"),
        ("data.path=absent.csv", "There is no file absent.csv"),
        ("policy.min_count=-1", "policy.min_count is -1"),
        ("+policy.min_row=1", "Did you mean policy.min_rows?"),
    ],
)
def test_a_faulty_command_gets_one_message(study, override, words):
    assert words in dry_run(study, override)


def rewrite(study, change):
    table = pd.read_csv(study.files["north"])
    change(table).to_csv(study.files["north"], index=False)


def in_first(rows, column, value):
    return lambda table: table.assign(**{column: table[column].mask(table.index < rows, value)})


@pytest.mark.parametrize(
    ("change", "settings", "key", "limit", "words"),
    [
        (lambda t: t[:9].assign(ill=[0, 1, 1] * 3)[["age", "ill"]], [], "min_rows", 9, "9 rows"),
        (in_first(2, "ill", 2), [], "min_count", 2, "the label '2'"),
        (in_first(2, "ward", "pink"), [], "min_count", 2, "the category 'pink'"),
        (in_first(78, "dose", np.nan), [], "min_count", 2, "the mean of the column 'dose'"),
        (lambda t: t, ["data.text=[age]"], "max_categories", None, "the column 'age'"),
        (lambda t: t, ["data.test_fraction=0.02"], "min_count", 2, "the held-out rows"),
        (lambda t: t, ["l2=cv", "cv_folds=40"], "min_count", 2, "a fold"),
        (lambda t: t[:18], [], "max_weights_per_row", 0.34, "6 weights for its 18"),
        (lambda t: in_first(1, "ward", "pink")(t).assign(ill=1), [], "min_count", 1, "'pink'"),
    ],
)
def test_each_rule_refuses_just_past_its_limit(study, change, settings, key, limit, words):
    rewrite(study, change)
    study.settings += settings
    message = dry_run(study)
    assert f"(policy.{key})" in message
    assert words in message
    if limit:
        assert dry_run(study, f"policy.{key}={limit}") == 0


def test_0_turns_the_rules_off(study):
    rewrite(study, lambda table: table[:4].assign(ill=[0, 1, 1, 1]))
    numbers = [key for key, value in vars(Policy()).items() if type(value) in (int, float)]
    assert dry_run(study, "policy.disclose=0", *(f"policy.{key}=0" for key in numbers)) == 0


@pytest.mark.parametrize(
    "settings",
    [
        ["data.skip_lines=7", "data.header=true"],
        ["data.by_site={north:{skip_lines:7,header:true}}"],
    ],
)
def test_a_study_can_not_pass_a_row_off_as_the_header(study, settings):
    study.settings += settings
    assert "they may be a row of its file" in dry_run(study)


def test_a_study_may_say_where_the_header_is(study):
    original = study.files["north"].read_text()
    study.settings += ["data.skip_lines=1", "data.header=true"]
    study.files["north"].write_text("Export of May\n" + original)
    assert dry_run(study) == 0
    # Left to itself, the site would take the header for one more row.
    study.files["north"].write_text(
        "Export of May\n" + original.replace("age,dose,ward,ill", "1,2,red,4")
    )
    study.settings.remove("data.target=ill")
    assert "repeat the study's data.skip_lines and data.header" in dry_run(study)
    assert dry_run(study, "data.skip_lines=1", "data.header=true") == 0


def test_a_dry_run_shows_the_summaries_and_leaves_nothing(study, capsys):
    rewrite(study, lambda table: table.assign(patient=[f"Quennell {n}" for n in table.index]))
    assert dry_run(study, "key=null") == 0
    printed, table = capsys.readouterr().out, pd.read_csv(study.files["north"])
    # The last lines have a path, whose length differs between machines.
    assert len(printed.partition("\nLedger\n")[0].splitlines()) <= 64
    shown = " ".join(printed.split())
    assert "Only two sites hold rows" in shown
    assert "'ward': 'blue', 'green', 'red' (each from 26 rows or more)" in shown
    assert f"'1': {table.ill.sum()}" in shown
    assert f"'dose': 80 with a mean of {table.dose.mean():.4g}" in shown
    assert "Settings: report=false data.target=ill" in shown
    assert f"listens on port {study.ports['north']}" in shown
    assert "Quennell" not in shown
    assert not [path for path in study.folder.glob("outputs/**/*") if path.is_file()]


@pytest.mark.parametrize(
    ("settings", "override", "words"),
    [
        ([], "policy.disclose=[rows]", "its own intercept and scores (policy.disclose)"),
        ([], "policy.min_sites=3", "has 2 sites with rows, and needs 3 (policy.min_sites)"),
        ([], "policy.disclose=[all]", "one of: rows, scores, intercept"),
        (["disclose=[]", "solver=dhiso_adaptive"], "timeout=1", "gives each site's own points"),
        (["infrence=true"], "timeout=1", "There is no key infrence. Did you mean inference?"),
        (["data.tagret=ill"], "timeout=1", "Did you mean data.target?"),
        (["l2=0", "data.reference={age:5}"], "timeout=1", "which is no text column"),
        (
            ["l2=0", "data.recode={ward:{red:hot}}", "data.reference={ward:red}"],
            "timeout=1",
            "data.recode leaves only 'blue', 'green', 'hot'",
        ),
    ],
)
def test_a_dry_run_catches_what_one_site_can(study, settings, override, words):
    study.settings += settings
    assert words in dry_run(study, override)


def test_a_dry_run_allows_what_other_sites_may_supply(study, capsys):
    rewrite(study, lambda table: table.assign(ill=[1, 2] * 39 + [3, 4]))
    study.settings += ["l2=0", "data.negative=[0]", "data.reference={ward:pink}", "disclose=[]"]
    assert "none of data.negative" in dry_run(study, "policy.disclose=[]")
    study.settings += ["data.accept=[ill]"]
    assert dry_run(study, "policy.disclose=[]") == 0
    shown = capsys.readouterr().out
    assert "'0': 0, '1': 80" in shown
    assert not any(
        words in shown for words in ("'3'", "names of the labels", "this site's accuracy")
    )


def test_a_dry_run_says_what_a_solver_that_trades_points_reveals(study, capsys):
    study.settings += ["solver=dhiso_adaptive"]
    assert dry_run(study) == 0
    assert "neighbours learn this of north\n- this site's own weights" in capsys.readouterr().out


def test_settings_may_be_a_mapping(study, capsys):
    nested = """
settings:
  l2: 0
  solver: {name: dhiso_qn, memory: 4}
  disclose: [rows]
  data:
    target: ill
    recode: {ward: {red: no, blue: bleu été}}
    reference: {ward: no}
"""
    (study.folder / "given.yaml").write_text(SOUND + nested, "utf-8")
    assert dry_run(study, "study=given.yaml", "policy.disclose=[rows]") == 0
    assert "'ward': 'bleu été', 'green', 'no'" in " ".join(capsys.readouterr().out.split())
    for old, new in (("l2: 0", "l2: ${oc.env:HOME}"), ("memory", "_target_"), ("target", "path")):
        (study.folder / "given.yaml").write_text(SOUND + nested.replace(old, new), "utf-8")
        assert dry_run(study, "study=given.yaml").startswith("error: In the settings of")


@pytest.mark.parametrize(("factor", "words"), [(1e-17, "too small"), (1e14, "too large")])
def test_columns_that_masked_sums_would_spoil_must_be_standardised(study, factor, words):
    rewrite(study, lambda table: table.assign(dose=table.dose * factor))
    study.settings += ["l2=0"]
    assert dry_run(study) == 0
    study.settings += ["data.standardize=false"]
    assert f"{words} for masked sums" in dry_run(study)
