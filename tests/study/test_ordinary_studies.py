"""A guard that refuses ordinary work is a fault too."""

from dataclasses import replace

import pytest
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


def settings_of(data_dir, study):
    paths = ",".join(str(data_dir / f"tables/heart/{name}.data") for name in HOSPITALS)
    return admitted("data=sites", f"data.paths=[{paths}]", "device=cpu", *study)[0].job


@pytest.mark.parametrize(
    "study",
    [
        # Two Swiss women are under 50, and one Hungarian has no restecg.
        ["formula='target ~ I(age >= 50 and sex == 1) + sex + age'"],
        ["data.use=[age,restecg]", "data.recode={restecg:{2:1}}"],
        ["formula='target ~ age + I(maximum(age - 55, 0))'", "class_weight=balanced"],
        ["data.use=[age,sex]", "data.weights=thalach", "data.offset=oldpeak", "l2=cv"],
    ],
    ids=str,
)
def test_other_ordinary_work_is_allowed(data_dir, tmp_path, study):
    assert refusal_of(settings_of(data_dir, ["data.negative=[0]", *study]), tmp_path) == ""


def test_at_least_95_of_100_ordinary_studies_are_allowed(data_dir, tmp_path):
    refusals = []
    for seed in range(100):
        settings = settings_of(data_dir, ordinary_study(seed))
        (tmp_path / str(seed)).mkdir()
        refusals.append(refusal_of(settings, tmp_path / str(seed)))
    print(f"{refusals.count('')} of 100 are allowed")
    assert refusals.count("") >= 95, set(refusals)
