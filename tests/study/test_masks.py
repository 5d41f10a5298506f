"""Masked totals are exact, show nothing of a site's term, and fail loudly if a relay meddles."""

import json
import math
from pathlib import Path

import msgpack
import numpy as np
import pytest
import torch
from scipy import stats
from threaded_sites import Wires, at_sites, pair_of

import torch_hiso
from torch_hiso.errors import PeerError, StudyError
from torch_hiso.exchange import steps as exchange
from torch_hiso.exchange.catalogue import (
    COLUMN_SUMS,
    FILE_FORMAT,
    LABEL_COUNTS,
    NEXT_MODEL,
    REAL,
    SOLVER_SUMS,
    STOPPING_SUMS,
    TALLIES,
    VERDICT,
    Declaration,
    Message,
)
from torch_hiso.study.masks import Masks
from torch_hiso.study.transport.fixed_point import Residues


def total(group, declared, term):
    return group.masked.run(exchange.total(declared, [term]))


@pytest.mark.parametrize("shape", ["path", "ring", "star", "grid", "complete"])
@pytest.mark.parametrize("declared", [SOLVER_SUMS, TALLIES, COLUMN_SUMS], ids=lambda d: d.name)
def test_values_from_1e_12_to_1e15_sum_to_their_last_bit_and_alike_on_every_graph(shape, declared):
    random = np.random.default_rng(0)
    terms = random.choice([-1, 1], (7, 400)) * 10 ** random.uniform(-12, 15, (7, 400))
    terms[:, 0] = [1e15, 1e-12, -1e15, 0, 0, 0, 0]
    terms[:, 1] = [2.0**40, 2.0**-13, 2.0**-90, 0, 0, 0, 0]  # just past a tie
    terms[:, 2] = 0
    found = at_sites(shape, 7, lambda group: total(group, declared, terms[group.rank]).sum)
    on_a_path = at_sites("path", 7, lambda group: total(group, declared, terms[group.rank]).sum)
    assert all(np.array_equal(each, on_a_path[0]) for each in found)
    exact = np.array(list(map(math.fsum, terms.T)))
    assert (
        abs(found[0] - exact) <= np.spacing(abs(terms)).sum(0) / 2 + np.spacing(abs(exact))
    ).all()
    assert found[0][1:3].tolist() == exact[1:3].tolist()


def test_the_lowest_bit_of_a_total_does_not_tell_its_smallest_term():
    values = np.random.default_rng(0).uniform(1, 2, 200) * 1e6
    residues = Residues([REAL], [values], 3)
    assert 70 < (np.frombuffer(residues.to_bytes(), "<u4")[:200] & 1).sum() < 130
    assert residues.values()[0].tolist() == values.tolist()


def test_no_entry_of_a_term_that_overflows_can_be_read():
    residues = Residues([REAL], [np.array([1e40, 17.0, 23.0])], 3)
    assert residues.misfits == [True]
    assert (abs(residues.values()[0]) > 1e15).all()


def test_a_root_that_keeps_asking_for_sums_that_overflow_is_stopped():
    def work(group):
        for _ in range(50):
            total(group, SOLVER_SUMS, np.array([1e40]))

    def huge_point(group):
        group.masked.from_root(
            Message(NEXT_MODEL, [np.array([1e25])]), group.masked.main, "training"
        )

    assert "too large to mask" in str(at_sites("path", 3, work, errors=True))
    assert "no fit would reach" in str(at_sites("path", 3, huge_point, errors=True)[0])


def test_a_signed_key_of_an_earlier_run_is_found_out():
    def work(group):
        group.masked.run(exchange.reveal(FILE_FORMAT, [""]))
        return total(group, LABEL_COUNTS, np.ones(1))

    at_sites("complete", 3, work, earlier := Wires())
    old = next(
        body for sender, _, note, body in earlier.sent if sender == "site0" and "keys" in note
    )

    def replay(sender, receiver, note, body):
        return old if sender == "site0" and '"keys"' in note else body

    ends = at_sites("complete", 3, work, Wires(replay), errors=True)
    assert all(isinstance(end, PeerError) for end in ends)


def test_reveals_and_totals_share_a_trip():
    def work(group):
        group.masked.run(exchange.reveal(FILE_FORMAT, ["keys go with this"]), "setup")
        steps = exchange.together(
            exchange.reveal(FILE_FORMAT, [group.rank]),
            exchange.total(LABEL_COUNTS, [[group.rank, -1]]),
        )
        ranks, counts = group.masked.run(steps, "setup")
        return counts.sum.tolist(), ranks, group.masked.traffic.others["setup"][0]

    assert at_sites("ring", 10, work) == [([45, -10], list(range(10)), 10)] * 10


@pytest.mark.parametrize("misfit", [np.nan, -np.inf, 1e29])
def test_a_value_that_does_not_fit_spoils_its_total_and_no_later_one(misfit):
    def work(group):
        spoilt = total(group, SOLVER_SUMS, np.array([1.0, misfit if group.rank == 2 else 0]))
        return np.isnan(spoilt.sum).all(), total(group, SOLVER_SUMS, np.ones(1)).sum.item()

    assert at_sites("path", 3, work) == [(True, 3)] * 3


def leaf_messages():
    wires = Wires()
    at_sites("path", 3, lambda g: [total(g, SOLVER_SUMS, np.zeros(500)) for _ in range(4)], wires)
    return [body for sender, _, note, body in wires.sent if sender == "site0" and "solver" in note]


def test_a_leafs_messages_look_uniform_and_are_never_the_same():
    messages = leaf_messages() + leaf_messages()
    assert len(messages) == 8
    limbs = np.frombuffer(b"".join(messages), "<u4")
    assert len(np.unique(limbs)) > 0.999 * len(limbs)
    assert stats.chisquare(np.bincount(limbs.view(np.uint8), minlength=256)).pvalue > 1e-9


def test_a_relay_that_swaps_a_key_is_caught_before_any_sum_is_sent():
    certificates = {f"site{n}": pair_of(f"site{n}")[1] for n in range(3)}
    forger = Masks("site0", certificates, pair_of("site1")[0], bytes(range(32)), {"l2": "1"})
    forged = json.dumps([forger.offer(min_count=0, min_cell=0)]).encode()

    def alter(sender, receiver, note, body):
        passes_on = sender == "site1" and receiver == "site2" and not json.loads(note)["content"]
        return msgpack.packb([forged]) if passes_on else body

    wires = Wires(alter)
    ends = at_sites("path", 3, lambda g: total(g, SOLVER_SUMS, np.ones(2)), wires, errors=True)
    assert isinstance(ends[2], StudyError)
    assert "for site0 is not signed by site0" in str(ends[2])
    assert {
        note for sender, _, note, _ in wires.sent if sender == "site2" and "solver" in note
    } == set()


@pytest.mark.parametrize("question", [VERDICT, SOLVER_SUMS], ids=["a point", "a total"])
def test_a_relay_that_gives_one_site_another_question_gets_noise(question):
    def alter(sender, receiver, note, body):
        is_hit = (sender, receiver) == ("site3", "site4") and question.name in note
        return np.full(2, 7.0).tobytes() + body[16:] if is_hit else body

    def work(group):
        masked = group.masked
        if question is VERDICT:
            point = masked.from_root(Message(VERDICT, [np.ones(2)]), masked.main, "stopping")
        else:
            point = total(group, SOLVER_SUMS, np.ones(2)).sum
        return masked.sum_over_tree(
            Message(STOPPING_SUMS, [point * group.rank]), masked.main, "stopping"
        )

    assert at_sites("path", 5, work)[2].tolist() == [10 if question is VERDICT else 50] * 2
    root = at_sites("path", 5, work, Wires(alter), errors=True)[2]
    assert isinstance(root, StudyError)
    assert "did not cancel" in str(root)


def test_limbs_are_carried_before_they_are_sent():
    """Separate sums of limbs would tell 1/2 + 1/2 from 1 + 0."""
    sums = []
    for terms in ([0.5, 0.5], [1.0, 0.0], [1.5, -0.5]):
        first, second = (Residues([REAL], [np.array([term])], 2) for term in terms)
        first.add(second.to_bytes())
        sums.append(first.to_bytes())
    assert sums[0] == sums[1] == sums[2]


@pytest.mark.parametrize(
    "send",
    [
        lambda group: group.gather(1),
        lambda group: group.sum(torch.ones(1)),
        lambda group: group.max(torch.ones(1)),
        lambda group: total(group, Declaration("tallies", "scores", "", REAL), np.ones(1)),
        lambda group: total(group, FILE_FORMAT, np.ones(1)),
        lambda group: group.masked.run(exchange.reveal(TALLIES, [[1]])),
    ],
)
def test_nothing_undeclared_can_leave(send):
    wires = Wires()
    assert {type(end) for end in at_sites("path", 2, send, wires, errors=True)} == {TypeError}
    assert wires.sent == []


def test_only_the_exchange_reaches_the_links():
    package = Path(torch_hiso.__file__).parent

    def users(*words):
        found = (p for p in package.rglob("*.py") if any(w in p.read_text("utf-8") for w in words))
        return {path.name for path in found}

    assert users("journal.add(") == {"delivery.py", "links.py"}
    assert users("transport.send(") == {"routes.py"}
    assert users(*(f"routes.{way}(" for way in ("send", "up", "down", "everywhere"))) == {
        "exchange.py"
    }
    assert users("import grpc") == {"streams.py"}
