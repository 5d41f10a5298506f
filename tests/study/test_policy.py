"""What stays at a site though no question singles anyone out, and the ledger."""

import sqlite3
import stat
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from commands import command_here, train_here
from local_studies import NAMES, RING, hospital_files, killed_at, small_study, start_all
from threaded_sites import Wires, member_of, run_in_threads

from torch_hiso.errors import InputError
from torch_hiso.run.storage.model_file import load_model
from torch_hiso.study.dry_run import Rehearsal
from torch_hiso.study.run_folder import open_journal

PATH = {"names": NAMES[:3], "links": RING[:2]}


def edited(study, edit):
    for name, path in study.files.items():
        edit(pd.read_csv(path), name).to_csv(path, index=False)
    return study


def with_names(rows_each):
    return lambda table, site: table.assign(
        patient=[f"{site} Quennell {index // rows_each}" for index in table.index]
    )


def refusal(study, *overrides):
    return str(Rehearsal(member_of(study, "east", *overrides)).refusal() or "")


def dry_run(study, *overrides):
    place = f"hydra.run.dir={study.folder / 'dry'}"
    return command_here(
        "torch_hiso.site", *study.arguments("east"), place, "dry_run=true", *overrides
    )


@pytest.mark.parametrize("rows_each", [4, 6])
def test_patients_names_never_leave(tmp_path, rows_each, capsys):
    study, wires = edited(small_study(tmp_path, **PATH), with_names(rows_each)), Wires()
    assert "(policy.max_categories)" in dry_run(study)
    shown = " ".join(capsys.readouterr().out.split())
    assert all(f"'east Quennell {index}'" in shown for index in range(80 // rows_each))
    assert all(run_in_threads(study, wires=wires).values())
    assert wires.sent == []


def test_a_cluster_counts_as_one_person(tmp_path):
    def visits(table, site):
        table = with_names(8)(table, site)
        return table.assign(job=np.where(table.index < 8, "astronaut", "clerk"))

    settings = "l2=0", "inference=true", "errors=robust"
    study = edited(small_study(tmp_path, *settings, "data.drop=[patient]", **PATH), visits)
    assert refusal(study) == ""
    study.settings[-1] = "data.cluster=patient"
    assert "'astronaut' in the column 'job' would rest on fewer than 3 people" in refusal(study)


def test_by_default_a_study_needs_three_sites_and_a_solver_that_only_sums(tmp_path):
    study = small_study(tmp_path, **PATH)
    study.policy = []
    assert refusal(study) == ""
    study.settings.append("solver=dhiso_adaptive")
    assert "add points to that key" in refusal(study)
    study.settings.pop()
    del study.files["south"]
    study.links = RING[:1]
    assert "(policy.min_sites)" in refusal(study)


def test_only_the_allowed_columns_are_read_or_named(tmp_path):
    study, wires = edited(small_study(tmp_path, **PATH), with_names(4)), Wires()
    allowed = "policy.columns=[age,ward,ill]"
    assert not any(run_in_threads(study, allowed, wires=wires).values())
    fields = load_model(tmp_path / "east/model.npz").encoding.layout.fields
    assert [field.name for field in fields] == ["age", "ward", "ill"]
    sent = b"".join(body for *_, body in wires.sent)
    assert [word in sent for word in (b"ward", b"dose", b"patient")] == [True, False, False]

    plain = study.settings
    for asking in ("data.use=[dose]", "data.where='dose > 1'", "data.weights=dose", "data.use=[2]"):
        study.settings = [*plain, asking]
        assert "(policy.columns)" in refusal(study, allowed), asking
    study.settings = [*plain, "data.drop=[patient]"]
    assert not any(run_in_threads(study, allowed).values())
    study.settings = [*plain, "data.by_site={east:{rename:{dose:age,age:dose}}}"]
    assert Rehearsal(member_of(study, "east", allowed)).job is None


def test_a_stray_cell_is_quoted_in_the_terminal_alone(tmp_path, capsys):
    def noted(table, site):
        return table.assign(dose=table.dose.astype(object).mask(table.index == 0, "ask Dr Who"))

    study = edited(small_study(tmp_path, "report=true", **PATH), noted)
    assert not any(run_in_threads(study).values())
    train_here(tmp_path / "one", "data=file", f"data.path={study.files['east']}", "report=true")
    assert capsys.readouterr().out.count("Dr Who") >= 2
    for folder in ("east", "one"):
        assert "Dr Who" not in (tmp_path / folder / "report.html").read_text("utf-8")


def test_a_model_of_several_files_holds_no_one_persons_value(tmp_path):
    files = hospital_files(tmp_path)
    for name, path in files.items():
        table = pd.read_csv(path)
        table.assign(rare=np.where((table.index == 0) & (name == "east"), 4.321, np.nan)).to_csv(
            path, index=False
        )
    job = "data=sites", f"data.paths=[{','.join(map(str, files.values()))}]"
    train_here(tmp_path / "all", *job, "data.target=ill")
    train_here(tmp_path / "spline", *job, "formula='ill ~ bs(age, df=4)'")
    assert load_model(tmp_path / "all/model.npz").encoding.layout.fields[-1].fill == 0
    (spline,) = load_model(tmp_path / "spline/model.npz").encoding.layout.formula.factors
    ages = np.sort(pd.concat(map(pd.read_csv, files.values())).age)
    assert ages[4] < spline.knots[0] < spline.knots[-1] < ages[-5]


def test_the_ledger_outlives_a_kill_and_holds_no_row(tmp_path):
    with small_study(tmp_path, **PATH) as study:
        study.start("east", before=killed_at("training", 1))
        start_all(study, but=["east"])
        assert study.ends("east") == [-9]
    ledger, table = tmp_path / "east.ledger", pd.read_csv(study.files["east"])
    assert stat.S_IMODE(ledger.stat().st_mode) == 0o600
    assert not any(word in ledger.read_bytes() for word in (b"green", str(table.dose[0]).encode()))
    assert refusal(study) == ""

    # The same rows in another order are no other rows, but one more patient is.
    table[::-1].to_csv(study.files["east"], index=False, columns=table.columns[::-1])
    assert refusal(study) == ""
    pd.concat([table, table[:1]]).to_csv(study.files["east"], index=False)
    assert "(policy.ledger and policy.min_count)" in refusal(study)
    assert refusal(study, "policy.ledger=null") == ""
    pd.concat([table, table[:3]]).to_csv(study.files["east"], index=False)
    assert refusal(study) == ""

    with closing(sqlite3.connect(ledger)) as database:
        database.execute("PRAGMA user_version = 2")
    assert "Upgrade torch-hiso" in str(Rehearsal(member_of(study, "east")).own_error)


def test_the_ledger_knows_the_conditions_of_earlier_studies(tmp_path):
    study = small_study(tmp_path, "max_steps=0", "formula='ill ~ I(age > 57)'", **PATH)
    assert not any(run_in_threads(study).values())
    ages = np.sort(pd.read_csv(study.files["east"]).age)
    above = np.unique(ages[ages > 57])
    for asking, is_refused in (
        (f"formula='ill ~ I(age > {above[0]})'", True),
        (f"data.where='age > {above[0]}'", True),
        (f"formula='ill ~ I(age > {above[5]})'", False),
    ):
        study.settings[-1] = asking
        assert ("policy.ledger" in refusal(study)) == is_refused, asking


@pytest.mark.parametrize("change", ["policy.min_count", "the file of labels"])
def test_resume_notices_a_tighter_policy_and_other_labels(tmp_path, change):
    labels, study = tmp_path / "labels.csv", small_study(tmp_path, **PATH)
    labels.write_text("0\n1\n")
    member = member_of(study, "east")
    member = replace(
        member, site=replace(member.site, data=replace(member.site.data, labels=(str(labels),)))
    )
    member.launch.folder.mkdir()
    with closing(open_journal(member)) as journal:
        frame = {"number": 0, "lost": [], "lane": "main", "place": 0, "phase": "setup"}
        journal.add([("north", frame | {"more": False, "body": b"", "note": ""})], sent=True)
    open_journal(member).close()
    if change == "policy.min_count":
        policy = replace(member.site.policy, min_count=5)
        member = replace(member, site=replace(member.site, policy=policy))
    else:
        labels.write_text("1\n1\n")
    with pytest.raises(InputError, match=f"this has changed: {change}"):
        open_journal(member)
