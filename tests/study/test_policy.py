"""What stays at a site though no question singles anyone out, and the ledger."""

import json
import sqlite3
import stat
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from commands import command_here, train_here
from local_studies import NAMES, QUIET, RING, hospital_files, killed_at, small_study, start_all
from threaded_sites import Wires, member_of, run_in_threads

from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import CATALOGUE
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


def test_the_dry_run_lists_what_only_another_sites_file_calls_for(tmp_path, capsys):
    def counted(table, site):
        return table.assign(trials=4, ill=table.ill / (1 if site == "east" else 2))

    study, wires = edited(small_study(tmp_path, "data.weights=trials", **PATH), counted), Wires()
    assert dry_run(study) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert not any(run_in_threads(study, wires=wires).values())
    sent = {name for _, _, note, _ in wires.sent for name in json.loads(note)["messages"]}
    assert "outcome_sums" in sent
    assert [name for name in sent if CATALOGUE[name].what not in shown] == []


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
    for asking in (
        *("data.use=[dose]", "data.where='dose > 1'", "data.weights=dose", "data.use=[2]"),
        *("data.missing={dose:[0]}", "data.by_site={south:{scale:{dose:2}}}"),
    ):
        study.settings = [*plain, asking]
        assert "(policy.columns)" in refusal(study, allowed), asking
    study.settings = [*plain, "data.drop=[patient]"]
    assert not any(run_in_threads(study, allowed).values())
    study.settings = [*plain, "data.by_site={east:{rename:{dose:age,age:dose}}}"]
    assert Rehearsal(member_of(study, "east", allowed)).job is None


def test_the_allowed_columns_hold_for_files_that_are_no_tables(tmp_path):
    study, random = small_study(tmp_path, "data.use=[scan]", **PATH), np.random.default_rng(0)
    study.files["east"] = tmp_path / "east.npz"
    scan, genes = random.normal(size=(2, 40, 2))
    np.savez(study.files["east"], scan=scan, genes=genes, ill=np.arange(40) % 2)
    assert refusal(study, "policy.columns=[scan,ill]") == ""
    assert "read 'scan' (policy.columns)" in refusal(study, "policy.columns=[genes,ill]")
    assert "read 'ill' (policy.columns)" in refusal(study, "policy.columns=[scan]")
    study.files["east"], study.settings = tmp_path / "east.libsvm", []
    study.files["east"].write_text("1 1:0.5\n0 2:1\n" * 20)
    assert refusal(study) == ""
    assert "(policy.columns)" in refusal(study, "policy.columns=[ill]")


def test_a_filter_that_leaves_two_rows_is_refused_for_that(tmp_path):
    study = small_study(tmp_path, "data.negative=[0]", "data.where='id < 2'", **PATH)
    edited(study, lambda table, site: table.assign(id=table.index, ill=table.index % 2))
    assert "it has 2 rows to train on, and needs 10 (policy.min_rows)" in refusal(study)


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


def test_another_encoding_makes_no_new_rows_for_the_ledger(tmp_path):
    study = small_study(tmp_path, "max_steps=0", "data.use=[age]", **PATH)
    edited(study, lambda table, site: table.assign(id=table.index, town="Zürich"))
    assert not any(run_in_threads(study).values())
    study.settings += ["data.encoding=cp1252", "data.where='id > 0'"]
    assert "policy.ledger" in refusal(study)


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


def test_the_ledger_counts_people_if_either_study_knows_them(tmp_path):
    clustered = ["l2=0", "inference=true", "errors=robust", "data.cluster=patient"]
    study = edited(small_study(tmp_path, *clustered, **PATH), with_names(4))
    assert not any(run_in_threads(study).values())
    table, plain = pd.read_csv(study.files["east"]), [*QUIET, "data.drop=[patient]"]
    for settings in (study.settings, plain):
        study.settings = settings
        for rows, is_refused in ((8, True), (12, False)):
            table[rows:].to_csv(study.files["east"], index=False)
            assert ("policy.ledger" in refusal(study)) == is_refused, (settings, rows)


def test_the_ledger_knows_what_earlier_studies_made_of_a_column(tmp_path):
    def graded(table, site):
        stage = np.resize([0, 1, 1, 2, 2], len(table)) + 3 * (table.index == 0)
        return table.assign(stage=stage, ill=np.where(table.index == 1, 2, table.ill))

    settings = "max_steps=0", "data.negative=[0]"
    study = edited(small_study(tmp_path, *settings, **PATH), graded)
    assert not any(run_in_threads(study).values())
    plain = study.settings
    for asking, key in (
        ("data.recode={stage:{3:2}}", "policy.ledger"),
        ("data.negative=[0,2]", "policy.ledger"),
        ("data.by_site={south:{scale:{dose:2}}}", "policy.other_members"),
        ("data.by_site={east:{rename:{dose:d}},south:{rename:{dose:d}}}", "policy.other_members"),
    ):
        study.settings = [*plain, asking]
        assert key in refusal(study), asking
        assert refusal(study, "policy.ledger=null") == "", asking
    study.settings = [*plain, "data.by_site={south:{scale:{dose:2}}}", "data.use=[age]"]
    assert refusal(study) == ""


def test_the_ledger_knows_that_a_study_left_the_site_without_rows(tmp_path):
    study = small_study(tmp_path, "max_steps=0", "data.where='year > 1'", "data.drop=[year]")
    edited(study, lambda table, site: table.assign(year=1 + (site != "east")))
    assert not any(run_in_threads(study).values())
    study.settings.remove("data.where='year > 1'")
    assert "(policy.other_members)" in refusal(study)


def test_a_category_that_a_filter_makes_rare_is_left_to_others_to_name(tmp_path):
    def filtered_at(*sites):
        def edit(table, site):
            is_left_out = (table.ward == "red") & (table.index > 5) & (site in sites)
            return table.assign(year=np.where(is_left_out, 1, 2))

        return edit

    settings = "data.where='year > 1'", "data.drop=[year]", "data.recode={ward:{red:pink}}"
    study, wires = edited(small_study(tmp_path, *settings, **PATH), filtered_at("east")), Wires()
    assert not any(run_in_threads(study, wires=wires).values())
    own = [note for sender, _, note, _ in wires.sent if sender == "east"]
    assert ("green" in str(own), "pink" in str(own)) == (True, False)
    paths = f"data.paths=[{','.join(map(str, study.files.values()))}]"
    train_here(tmp_path / "pooled", "data=sites", paths, *study.settings)
    expected = load_model(tmp_path / "pooled/model.npz")
    for name in study.files:
        model = load_model(tmp_path / name / "model.npz")
        np.testing.assert_allclose(model.coef, expected.coef, atol=1e-5)

    # North could take its own away, and be left with four people, of whom it might know two.
    ends = run_in_threads(edited(study, filtered_at("east", "south")), "policy.ledger=null")
    assert "the category 'pink' of the column 'ward' would rest on 2 rows" in str(ends)


def test_a_column_that_only_some_sites_allow_is_named_by_no_other(tmp_path):
    study, wires = edited(small_study(tmp_path, **PATH), with_names(20)), Wires()
    only_east = {"east": ["policy.columns=[age,ward,ill]"]}
    ends = run_in_threads(study, wires=wires, by_site=only_east)
    assert "lacks 'dose', 'patient'" in str(ends["east"])
    assert not any(b"Quennell" in body for *_, body in wires.sent)
    for choice in ("data.use=[age,ward]", "data.drop=[dose,patient]"):
        study.settings = [*QUIET, choice]
        assert not any(run_in_threads(study, by_site=only_east).values()), choice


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
