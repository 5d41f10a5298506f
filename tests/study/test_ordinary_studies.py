"""A guard that refuses ordinary work is a fault too."""

from dataclasses import replace

from commands import admitted
from ordinary_studies import ordinary_study
from threaded_sites import at_sites, job_at

from torch_hiso.base.settings.site import Policy
from torch_hiso.study.policy import Refusal

HOSPITALS = ["cleveland", "hungarian", "switzerland", "va"]


def refusal_of(settings, folder):
    """Go through the set-up, where all the rules apply, each site with a fresh ledger."""

    def work(group):
        policy = replace(Policy(), ledger=folder / f"{group.rank}.ledger")
        job = job_at(group, settings, policy)
        group.masked.guard.screen_model(job)

    ends = list(filter(None, at_sites("star", 4, work, errors=True)))
    refusals = [end for end in ends if isinstance(end, Refusal)]
    assert refusals or not ends, ends
    return str(refusals[0]) if refusals else ""


def test_at_least_95_of_100_ordinary_studies_are_allowed(data_dir, tmp_path):
    """A study in which a site would name a category of two patients is no ordinary one. Those are
    counted apart, and further seeds take their place.
    """
    paths = ",".join(str(data_dir / f"tables/heart/{name}.data") for name in HOSPITALS)
    refusals, with_rare_category = [], 0
    for seed in range(110):
        study = ordinary_study(seed)
        settings = admitted("data=sites", f"data.paths=[{paths}]", "device=cpu", *study)[0].job
        (tmp_path / str(seed)).mkdir()
        refusal = refusal_of(settings, tmp_path / str(seed))
        if "the category '1' of the column 'cp' would rest on" in refusal:
            with_rare_category += 1
        elif len(refusals := [*refusals, refusal]) == 100:
            break
    print(f"{refusals.count('')} of 100 are allowed; {with_rare_category} had a rare category")
    assert len(refusals) == 100
    assert refusals.count("") >= 95, set(refusals)
