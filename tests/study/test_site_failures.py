"""Sites and links fail at awkward moments, and the model is still the pooled one."""

import gzip
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from benchmarking.local_study import SHOWS_POINTS, LocalStudy
from local_studies import (
    NAMES,
    QUIET,
    RING,
    assert_pooled_model,
    has_sent,
    killed_at,
    pooled_rows,
    small_study,
    start_all,
)

PATH = {"names": NAMES[:3], "links": RING[:2]}


def test_a_site_is_killed_in_every_phase_and_rejoins(tmp_path):
    moments = [
        killed_at("setup", 1),
        killed_at("setup", 6, sent=False),
        killed_at("training", 11),
        killed_at("stopping", 5),
        killed_at("inference", 1),
        killed_at("scores", 3),
        killed_at("closing", 1),
    ]
    settings = "l2=0", "inference=true", "solver=dhiso_qn"
    with small_study(tmp_path, *settings, **PATH) as study:
        start_all(study, but=["east"])
        for moment in moments:
            # The first of these finds no folder, as after a kill before anything was written.
            study.start("east", "resume=east", "hydra.run.dir=east", before=moment)
            assert study.ends("east") == [-signal.SIGKILL], study.outputs()
        study.start("east", "resume=east")
        assert study.ends() == [0] * 3, study.outputs()
    fit = smf.logit("ill ~ age + dose + ward", pooled_rows(study)).fit(disp=0)
    tables = [
        pd.read_csv(tmp_path / name / "coefficients.csv", index_col="term")
        for name in PATH["names"]
    ]
    for table in tables:
        assert table.estimate["dose"] == pytest.approx(fit.params["dose"], rel=1e-6)
        assert table.std_error["dose"] == pytest.approx(fit.bse["dose"], rel=1e-4)
    (tmp_path / "calm").mkdir()
    star = {"names": NAMES[:3], "links": [("north", "east"), ("north", "south")]}
    with small_study(tmp_path / "calm", *settings, **star) as calm:
        start_all(calm)
        assert calm.ends() == [0] * 3, calm.outputs()
    # An undisturbed run, on another graph and with other masks, has the same bits.
    for name in PATH["names"]:
        files = (folder / name / "coefficients.csv" for folder in (tmp_path, calm.folder))
        assert len({file.read_bytes() for file in files}) == 1
    assert not list(tmp_path.glob("*/masks.secret"))
    # Whatever was sent again had the same number and the same content.
    sent = [(m["to"], m["number"], m["sha256"]) for m in study.audit("east") if "number" in m]
    assert len(set(sent)) == len({message[:2] for message in sent})


def round_differently():
    from torch_hiso.solvers.adaptive import solver

    descend = solver.descend

    def nudged(problem, network, state):
        descend(problem, network, state)
        state["x"] = state["x"] * (1 + 2e-16)

    solver.descend = nudged


def test_adaptive_bears_broken_connections_a_wrong_restart_and_other_rounding(tmp_path):
    with small_study(tmp_path, "solver=dhiso_adaptive", **PATH, delay=0.01) as study:
        start_all(study, but=["south"])
        study.wait_until(lambda: has_sent(study, "east", "link")())
        study.start("south", before=killed_at("training", 25))
        for count in (4, 16):
            study.wait_until(has_sent(study, "east", "training", count))
            study.relays["north", "east"].break_connections()
        assert study.ends("south") == [-signal.SIGKILL]

        # Its operator forgets resume.
        study.start("south")
        assert study.ends("south") == [1]
        assert "east is in the middle of a run with this site" in study.output("south")
        assert not list(tmp_path.glob("south/earlier-*"))
        original = study.files["south"].read_text()
        study.files["south"].write_text(original + "50,3,red,1\n")
        study.start("south", "resume=south")
        assert study.ends("south") == [1]
        assert "this has changed: the data file" in study.output("south")

        study.files["south"].write_text(original)
        study.start("south", "resume=south", before=round_differently)
        assert_pooled_model(study)
    assert "The link to north broke" in study.output("east")
    assert "Turned away south: it has started afresh" in study.output("east")


def test_a_link_that_is_gone_for_good_is_given_up(tmp_path):
    with small_study(tmp_path, "solver=dhiso_adaptive", delay=0.01) as study:
        start_all(study, "timeout=30", "link_timeout=1")
        study.wait_until(has_sent(study, "east", "training", 20))
        study.relays["north", "east"].is_dead = True
        assert_pooled_model(study)
    for name in NAMES:
        assert study.result(name)["lost_links"] == [["east", "north"]]
        assert study.result(name)["rows"] == 320
        assert "giving up the link east–north" in study.output(name)


def test_the_rest_name_a_site_that_stays_away_and_can_go_on_later(tmp_path):
    with small_study(tmp_path, **PATH) as study:
        start_all(study, "timeout=400", but=["south"])
        study.start("south", before=killed_at("training", 2))
        study.ends("south")
        study.processes["north"].terminate()
        study.processes["east"].terminate()
        assert study.ends("north", "east") == [128 + signal.SIGTERM] * 2
        study.start("north", "resume=north", "timeout=60")
        study.wait_until(lambda: "Resuming" in study.output("north"))
        study.start("east", "resume=east", "timeout=4")
        assert study.ends("north", "east") == [1, 1]
        assert "Waiting for south." in study.output("east")
        for name in ("north", "east"):
            assert "east waited 4 s for south" in study.output(name)
            assert f"this one with resume={name}" in study.output(name)
            assert "To go on without a site" in study.output(name)
            assert not {"model.npz", "result.json"} & {p.name for p in (tmp_path / name).iterdir()}
        for name in study.files:
            study.start(name, f"resume={name}")
        assert_pooled_model(study)


@pytest.mark.parametrize(("version", "why"), [(1, "without masks"), (2, "in another order")])
def test_resume_keeps_a_journal_of_an_earlier_protocol_and_starts_afresh(tmp_path, version, why):
    stored = Path(__file__).parents[1] / f"stored/journal-{version}.sqlite.gz"
    with small_study(tmp_path, names=NAMES[:2], links=RING[:1]) as study:
        (tmp_path / "east").mkdir()
        (tmp_path / "east/journal.sqlite").write_bytes(gzip.decompress(stored.read_bytes()))
        study.start("east", "resume=east")
        study.start("north")
        assert_pooled_model(study)
    assert f"{why}. Its messages can't be used, so the study starts" in study.output("east")
    kept = tmp_path / "east/earlier-1/journal.sqlite"
    assert kept.read_bytes() == gzip.decompress(stored.read_bytes())
    with closing(sqlite3.connect(kept)) as journal:
        phases = journal.execute("SELECT DISTINCT phase FROM messages").fetchall()
    assert {("setup",), ("training",)} <= set(phases)


def without_room():
    from torch_hiso.study.transport.journal import Journal

    add = Journal.add

    def add_unless_full(self, frames, sent):
        if sent and any(frame["phase"] == "training" for _, frame in frames):
            pages = self._db.execute("PRAGMA page_count").fetchone()[0]
            self._db.execute(f"PRAGMA max_page_count = {pages}")
            frames = [(peer, frame | {"body": bytes(2**15)}) for peer, frame in frames]
        add(self, frames, sent)

    Journal.add = add_unless_full


def test_a_full_disk_gets_one_message_and_the_others_wait(tmp_path):
    with small_study(tmp_path, **PATH) as study:
        start_all(study, but=["south"])
        study.start("south", before=without_room)
        assert study.ends("south") == [1]
        assert "Can't write to the run folder (database or disk is full)" in study.output("south")
        assert "Traceback" not in study.output("south")
        study.start("south", "resume=south")
        assert_pooled_model(study)
    assert "south has stopped, or the network failed" in study.output("east")


def test_a_long_message_goes_on_from_its_last_part(tmp_path):
    random, files = np.random.default_rng(0), {}
    for name in NAMES[:2]:
        table = pd.DataFrame(random.normal(size=(600, 170)).round(2)).add_prefix("x")
        files[name] = tmp_path / f"{name}.csv"
        table.assign(ill=random.integers(2, size=600)).to_csv(files[name], index=False)
    settings = [*QUIET, "solver=tree_newton", "max_steps=1"]
    with LocalStudy(tmp_path, files, RING[:1], settings, delay=0) as study:
        study.policy = ["policy.min_sites=2", SHOWS_POINTS]
        relay = study.relays["north", "east"]
        relay.bytes_a_second = 400_000
        start_all(study)
        # No connection lasts for half of a Hessian, which has 350 kB.
        breaks = 0
        while any(process.is_alive() for process in study.processes.values()) and breaks < 60:
            before = relay.carried
            study.wait_until(
                lambda before=before: (
                    relay.carried > before + 130_000 or study.processes["east"].exitcode is not None
                )
            )
            relay.break_connections()
            breaks += 1
            if study.processes["east"].exitcode is not None:
                break
        assert study.ends() == [0, 0], study.outputs()
    assert 3 <= breaks < 60
