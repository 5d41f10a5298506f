"""Sites as threads, with real masks and an exchange each, but queues in place of links."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache
from queue import SimpleQueue
from types import SimpleNamespace

import numpy as np
from hydra import compose, initialize_config_dir

from torch_hiso.base.settings.command_line import CONFIG_DIR, admit
from torch_hiso.base.settings.site import DISCLOSABLE, OwnFile, Policy, SiteSettings
from torch_hiso.encoding.row_choice import with_implied
from torch_hiso.errors import PeerError
from torch_hiso.exchange.graph import Graph
from torch_hiso.exchange.topologies import make_graph
from torch_hiso.run.run import Run
from torch_hiso.study.dry_run import Rehearsal
from torch_hiso.study.exchange import Guard
from torch_hiso.study.host import SiteHost, site_job
from torch_hiso.study.masks import Masks
from torch_hiso.study.membership import join_study
from torch_hiso.study.network import SiteGroup, SiteNetwork
from torch_hiso.study.policy import SiteGuard
from torch_hiso.study.transport.certificates import make_pair


class Wires:
    """`sent` has (sender, receiver, note, body). `alter` takes the same, and returns the body."""

    def __init__(self, alter=lambda sender, receiver, note, body: body):
        self.sent, self.alter, self._queues, self._is_cut = [], alter, {}, False

    def queue(self, *key):
        queue = self._queues.setdefault(key, SimpleQueue())
        if self._is_cut:
            queue.put(None)
        return queue

    def cut(self):
        self._is_cut = True
        for queue in list(self._queues.values()):
            queue.put(None)


class QueuePost:
    def __init__(self, name, wires):
        self._name, self._wires = name, wires

    def send(self, bodies, lane, phase, note):
        for peer, body in bodies.items():
            self._wires.sent.append((self._name, peer, note, body))
            arriving = self._wires.alter(self._name, peer, note, body)
            self._wires.queue(self._name, peer, lane).put(arriving)
        return bodies

    def receive(self, peer, lane):
        if (body := self._wires.queue(peer, self._name, lane).get(timeout=60)) is None:
            raise PeerError("another site has stopped")
        return body


@cache
def pair_of(name):
    return make_pair(name, datetime.now(UTC) + timedelta(days=1))


def at_sites(shape, agents, work, wires=None, min_count=0, errors=False):
    """What `work(group)` returns at each site or, with `errors`, what it raises."""
    names, wires = [f"site{index}" for index in range(agents)], wires or Wires()
    graph = Graph(make_graph(shape, agents).arcs, agents, names)
    certificates, raised = {name: pair_of(name)[1] for name in names}, []

    def run(rank):
        name = names[rank]
        masks = Masks(name, certificates, pair_of(name)[0], os.urandom(32), {"l2": "1"})
        try:
            post = QueuePost(name, wires)
            return work(SiteGroup(post, graph, rank, masks, Guard(min_count)))
        except Exception as error:
            raised.append(error)
            wires.cut()
            return error

    with ThreadPoolExecutor(agents) as pool:
        results = list(pool.map(run, range(agents)))
    if raised and not errors:
        raise raised[0]
    return results


NO_RULES = Policy(0, 0, 0, 0, 0, 0, disclose=frozenset([*DISCLOSABLE, "points"]), ledger=None)


def job_at(group, settings, policy=None):
    """The job of the site whose `group` this is. By default its only rule is `min_count`."""
    policy = policy or replace(NO_RULES, min_count=group.masked.guard.min_count)
    settings = with_implied(settings)
    names, data = settings.data.site_names, settings.data
    own = OwnFile(data.paths[group.rank], (), {})
    member = SimpleNamespace(
        site=SimpleNamespace(name=names[group.rank], policy=policy, data=own),
        settings=SimpleNamespace(job=settings),
        disclose=frozenset(DISCLOSABLE),
        by_site=data.by_site,
        study=SimpleNamespace(sites=names),
        fingerprint="",
        ledger=policy.ledger,
    )
    group.masked.guard = guard = SiteGuard(member)
    return site_job(settings, group, group.graph, SiteNetwork, guard)


def member_of(study, name, *overrides):
    """What `site` makes of its command line, for a site of a `LocalStudy`."""
    words = [*study.arguments(name), *overrides]
    with initialize_config_dir(CONFIG_DIR, version_base="1.3"):
        site, record = admit(SiteSettings, compose("site", words), words)
        return join_study(site, record, study.folder / name)


def run_in_threads(study, *overrides, wires=None, by_site=None):
    """Run a `LocalStudy` with its real policies and files, but no links. Returns what each site
    raised, or else None. `by_site` has further overrides for single sites.
    """
    own = dict.fromkeys(study.files, ()) | (by_site or {})
    members = {name: member_of(study, name, *overrides, *own[name]) for name in study.files}
    names, wires = list(members), wires or Wires()
    graph = Graph(
        np.array([[*map(names.index, link)] for link in study.links]).T, len(names), names
    )

    def run(member):
        name = member.site.name
        masks = Masks(name, member.certificates, member.key, os.urandom(32), member.terms)
        member.launch.folder.mkdir(exist_ok=True)
        try:
            if refusal := Rehearsal(member).refusal():
                raise refusal
            guard = SiteGuard(member)
            group = SiteGroup(QueuePost(name, wires), graph, member.rank, masks, guard)
            Run(SiteHost(member, group, guard, frozenset())).train()
        except Exception as error:
            wires.cut()
            return error

    with ThreadPoolExecutor(len(names)) as pool:
        return dict(zip(names, pool.map(run, members.values()), strict=True))
