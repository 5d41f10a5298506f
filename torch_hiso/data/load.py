"""From the `data` config group to encoded rows."""

from collections.abc import Callable, Sequence

from torch_hiso.agreement.setup import Screening, Setup
from torch_hiso.data.builtin import load_builtin
from torch_hiso.data.dataset import Dataset
from torch_hiso.data.sites import load_sites
from torch_hiso.families.family import Family
from torch_hiso.families.logistic import LOGISTIC
from torch_hiso.messages.exchange import Exchange
from torch_hiso.settings.data import Options
from torch_hiso.support.errors import InputError
from torch_hiso.support.small_counts import DEFAULT_MIN_COUNT


def site_count(options: Options) -> int | None:
    """How many agents `data=sites` asks for, or None for any other data."""
    return len(options.paths) if options.name == "sites" else None


def load_dataset(
    options: Options,
    *,
    agents: int,
    seed: int,
    own: range,
    exchange_of: Callable[[Sequence[str], int], Exchange] = Exchange,
    screening: Screening | None = None,
    family: Family = LOGISTIC,
) -> Dataset:
    """Read, encode and standardise the data that `options` name.

    With `data=sites`, this process opens only the files of its `own` agents, and every process
    must make this call. `exchange_of` takes the sites' names and the fewest rows behind a figure
    that is shown. With any other data each process loads every row, and nothing is sent.
    """
    if seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed}.")
    if options.path is not None:
        alone = Exchange(options.site_names)
        return alone.run(load_sites({0: options.path}, seed, family, Setup(options, alone)))
    if not options.paths:
        return load_builtin(options, agents, seed)
    if agents != len(options.paths):
        sites = "data.paths lists {} files" if options.site is None else "data.site makes {} sites"
        raise InputError(
            f"{sites.format(len(options.paths))}, one for each agent, but there are {agents} "
            "agents. Make the two agree."
        )
    paths = {agent: options.files.get(options.paths[agent], options.paths[agent]) for agent in own}
    exchange = exchange_of(options.site_names, DEFAULT_MIN_COUNT)
    setup = Setup(options, exchange, screening=screening or Screening())
    return exchange.run(load_sites(paths, seed, family, setup), "setup")
