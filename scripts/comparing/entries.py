"""Every solver on one job, each with its main setting tuned."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from comparing.curves import Course, Curve
from comparing.tuning import Tuning, has_main_setting, tune
from torch_hiso.errors import InputError
from torch_hiso.exchange.network import Network
from torch_hiso.run.curves import central_optimum
from torch_hiso.solvers import make_solver
from torch_hiso.solvers.solver import Solver
from torch_hiso.statistics.job import Job


@dataclass(frozen=True)
class Entry:
    """One solver's result. It has a `curve`, or else the `refusal` that says why not."""

    label: str
    solver: Solver
    curve: Curve | None = None
    tuning: Tuning | None = None
    refusal: str = ""
    caveat: str = ""
    seed: int = 0


class Spec(NamedTuple):
    """A solver to compare. It is `fixed` if the user chose its main setting."""

    solver: Solver
    fixed: bool


def parse_solvers(specs: Sequence[str]) -> dict[str, Spec]:
    """Each is a name or a user's class, and any settings: `network_newton:hops=2:damping=0.5`."""
    solvers = {}
    for spec in specs:
        name, *pairs = spec.split(":")
        try:
            if not all("=" in pair for pair in pairs):
                raise ValueError(spec)
            parsed = OmegaConf.to_container(OmegaConf.from_dotlist(pairs))
        except (ValueError, YAMLError, OmegaConfBaseException):
            raise InputError(
                f"Can't read the solver {spec!r}. Write NAME or NAME:KEY=VALUE, as in "
                "network_newton:hops=2."
            ) from None
        assert isinstance(parsed, dict)
        settings = {str(key): value for key, value in parsed.items()}
        if "name" in settings:
            raise InputError(f"{spec!r} sets a name. Put the solver's name first, and alone.")
        solver = make_solver(name, **settings)
        solvers[spec] = Spec(solver, settings.get(solver.main_setting or "") is not None)
    return solvers


def make_course(job: Job, seed: int, target: float, max_steps: int) -> Course:
    optimum = central_optimum(job)
    if not optimum.any():
        raise InputError(
            "The optimum is 0, where the agents start, so there is nothing to compare. Use data "
            "whose features say something of the labels."
        )

    def make_network() -> Network:
        x0, traffic = job.problem.x0, job.network.traffic
        return Network(
            job.network.graph,
            link_loss=traffic.link_loss,
            agent_sleep=traffic.agent_sleep,
            seed=seed,
            device=x0.device,
            dtype=x0.dtype,
        )

    return Course(job.problem, make_network, optimum, target, max_steps)


def compare(course: Course, solvers: dict[str, Spec], tuned: bool = True) -> Iterator[Entry]:
    """A solver runs as it is if its main setting is fixed, or is not a number above 0."""
    for label, (solver, fixed) in solvers.items():
        try:
            # Imports and caches are paid for here, outside the seconds that are reported.
            default = replace(course, max_steps=2).run(solver).step_size
        except InputError as error:
            yield Entry(label, solver, refusal=str(error))
            continue
        caveat = solver.caveat(course.make_network())
        if tuned and not fixed and has_main_setting(solver) and 0 < default < math.inf:
            tuning = tune(course, solver)
            yield Entry(label, solver, tuning.best, tuning, caveat=caveat)
        else:
            yield Entry(label, solver, course.run(solver), caveat=caveat)
