"""Studies that give a person away. Each does so with the guard off, and is refused with it on."""

import numpy as np
import pandas as pd
import pytest
from benchmarking.local_study import LocalStudy
from commands import command_here
from scipy.optimize import least_squares
from scipy.special import expit
from threaded_sites import member_of, run_in_threads

from torch_hiso.study.dry_run import Rehearsal
from torch_hiso.study.exchange import SiteExchange
from torch_hiso.study.host import SiteHost
from torch_hiso.study.network import SiteNetwork
from torch_hiso.study.policy import Refusal
from torch_hiso.study.transport.certificates import write_pair

HOSPITALS = ["cleveland", "hungarian", "switzerland", "va"]
OFF = [f"policy.{key}=0" for key in ("min_count", "min_cell", "min_sites")] + ["policy.ledger=null"]
ILL = ["data.negative=[0]"]
FOUR = "data.use=[age,sex,thalach,chol]"
WORDS = "data.recode={sex:{0:F,1:M},cp:{1:typical,2:atypical,3:other,4:none}}"
CROSSED = [*ILL, WORDS, "formula='target ~ age + sex*cp + thalach + oldpeak'"]
CROSSED += ["data.standardize=false"]
COUNTS = ["data.target=target", "data.use=[sex,chol]"]
# Hungary's ids begin with the man of 28 and two of 29.
GREAT = ["data.weights=id", "data.recode={id:{303:1e12,309:1e12,310:1e12},age:{28:1e9,29:1e9}}"]
STEEP = "data.by_site={hungarian:{scale:{id:50}}}"
# The youngest patient, who is in Hungary.
THE_MAN = {"age": 28, "sex": 1, "thalach": 185, "chol": 132}


@pytest.fixture
def hospitals(tmp_path, data_dir):
    """Makes a study, as a star around Cleveland. The files have an id, and number the patients."""
    files, first = {}, 0
    for name in HOSPITALS:
        table = pd.read_csv(data_dir / f"tables/heart/{name}.data", na_values="?")
        table.insert(0, "id", first + np.arange(len(table)))
        files[name], first = tmp_path / f"{name}.csv", first + len(table)
        table.to_csv(files[name], index=False)

    def study(*settings, without=None):
        folder = tmp_path / f"study-{len(list(tmp_path.glob('study-*')))}"
        folder.mkdir()
        taking_part = {name: path for name, path in files.items() if name != without}
        links = [("cleveland", name) for name in taking_part if name != "cleveland"]
        return LocalStudy(folder, taking_part, links, [*settings, "report=false"])

    return study


@pytest.fixture
def cleveland(monkeypatch):
    """What Cleveland has: its `job`, the `totals` by name, and the others' `hessians` with x."""
    seen = {"totals": {}, "hessians": []}
    totals, build_job = SiteExchange._totals, SiteHost.build_job
    average_with_matrix = SiteNetwork.average_with_matrix

    def noting_totals(self, messages, parts):
        found = totals(self, messages, parts)
        for message, total in zip(messages, found, strict=True):
            if "cleveland" in total.by_site:
                seen["totals"].setdefault(message.declared.name, []).append(total)
        return found

    def noting_job(self):
        job = build_job(self)
        if self.group.rank == 0:
            seen["job"] = job
        return job

    def noting_hessians(self, *parts, matrices, **more):
        own = self._blurred(matrices)
        means = average_with_matrix(self, *parts, matrices=matrices, **more)
        if self.group.rank == 0:
            others = means[-1] * self.graph.agents - own.total()
            seen["hessians"].append((parts[-1].total().numpy(), others.numpy()))
        return means

    monkeypatch.setattr(SiteExchange, "_totals", noting_totals)
    monkeypatch.setattr(SiteHost, "build_job", noting_job)
    monkeypatch.setattr(SiteNetwork, "average_with_matrix", noting_hessians)
    return seen


def run_unguarded(study):
    ends = run_in_threads(study, *OFF)
    assert not any(ends.values()), ends
    return study.folder / "cleveland"


def assert_refused(study, key, *overrides):
    ends = run_in_threads(study, *overrides)
    assert all(ends.values())
    assert any(isinstance(end, Refusal) and key in str(end) for end in ends.values()), ends


def assert_hungary_refuses(study):
    assert "(policy.min_count)" in str(Rehearsal(member_of(study, "hungarian")).refusal())


def overall(folder, figure):
    table = pd.read_csv(folder / "table1.csv")
    rows = table[(table.outcome == "overall") & table.category.isna()]
    return rows.set_index(rows.variable.fillna("all"))[figure]


def test_1_terms_that_each_pack_one_row(hospitals, cleveland):
    terms = [f"I(1+(id=={k})*(age+100*(sex+10*thalach)))" for k in (303, 304)]
    settings = [*ILL, f"formula='target ~ {' + '.join(terms)}'", "max_steps=0"]
    run_unguarded(hospitals(*settings))
    rows, sums = cleveland["totals"]["formula_moments"][0].sum
    assert (sums - rows).round().tolist() == [28 + 100 * (1 + 1850), 29 + 100 * (1 + 1600)]
    assert_hungary_refuses(hospitals(*settings))


def test_2_a_value_in_the_decimals_of_a_sum(hospitals, cleveland):
    settings = [*ILL, "formula='target ~ sex + I(thalach + chol*(age==28)/1e4)'", "max_steps=0"]
    run_unguarded(hospitals(*settings))
    assert round(cleveland["totals"]["formula_moments"][0].sum[1, 1] % 1 * 1e4) == THE_MAN["chol"]
    assert_hungary_refuses(hospitals(*settings))


@pytest.mark.parametrize(
    "terms",
    [
        "I(thalach + chol*exp(-1000*(age-28)**2))",
        "I(thalach + chol/(1 + 1000*(age-28)**2))",
        "age + I(abs(age-28.5))",
        "id + I(abs(id-304.5))",
        "bs(age, knots=[28.5], degree=1)",
        "I(sex==1 and age>28) + sex",
        "I(age>=48) + I(age>=48 or age*thalach==5180 or id==304)",
        "I(exp(age*5.6)/1e180):I(exp(-age*age/10)*1e35)",
        "I(10**(id%100))",
        "I(age*thalach + 1e-4*chol*abs(age-28.5) - 1e-4*chol*(age-28.5))",
    ],
)
def test_2_however_it_is_written(hospitals, terms):
    assert_hungary_refuses(hospitals(*ILL, f"formula='target ~ {terms}'"))


def test_3_a_weight_that_dwarfs_all_others(hospitals):
    settings = [*ILL, "data.target=target", "data.use=[sex,thalach,chol]", "max_steps=0"]
    settings += ["data.weights=age", "data.recode={age:{28:1e12}}"]
    means = overall(run_unguarded(hospitals(*settings)), "mean")
    assert means[["sex", "thalach", "chol"]].round().tolist() == [1, 185, 132]
    assert_hungary_refuses(hospitals(*settings))


def heavy(study, common, lone):
    """Weights that are great for six `common` patients of each site, and one Hungarian."""
    tables = {
        name: pd.read_csv(path).dropna(subset="thalach") for name, path in study.files.items()
    }
    ids = [id for table in tables.values() for id in table.query(common).id[:6]]
    person = tables["hungarian"].query(lone).iloc[0]
    recode = ",".join(f"{id}:1e12" for id in [*ids, int(person.id)])
    return f"data.recode={{id:{{{recode}}}}}", person


def test_3_or_one_that_dwarfs_the_others_of_its_class(hospitals):
    recode, person = heavy(hospitals(), "target == 0", "target > 0")
    settings = [*ILL, "data.target=target", "data.use=[age,thalach]", "max_steps=0"]
    settings += ["data.weights=id", recode]
    table = pd.read_csv(run_unguarded(hospitals(*settings)) / "table1.csv")
    means = table[table.outcome == "target=1"]["mean"].dropna()
    assert means.round().tolist() == [person.age, person.thalach]
    assert_hungary_refuses(hospitals(*settings))


@pytest.mark.parametrize(
    "settings",
    [
        [*ILL, "data.weights=id"],
        ["family=gaussian", "data.weights=id"],
        ["family=poisson", "data.exposure=id"],
    ],
    ids=str,
)
def test_3_or_the_others_of_its_sex(hospitals, settings):
    recode, _ = heavy(hospitals(), "sex == 1", "sex == 0")
    study = hospitals("data.target=target", "data.use=[age,sex]", recode, *settings)
    assert "in 0 in the column 'sex' would" in str(
        Rehearsal(member_of(study, "hungarian")).refusal()
    )


def test_3_or_the_weight_of_a_class_that_has_one_person_in_a_cell(hospitals):
    # Of Cleveland's women with pain of the kind "other", only one is ill.
    settings = [*CROSSED, "data.where='age >= 40'", "max_steps=0"]
    assert not any(run_in_threads(hospitals(*settings, "class_weight=balanced")).values())
    assert_refused(hospitals(*settings, "class_weight={0:1e-9,1:1}"), "nearly all the weight")


def test_4_an_offset_that_dwarfs_all_others(hospitals):
    settings = ["family=gaussian", "data.target=target", "data.use=[sex,thalach,chol]", "l2=0"]
    settings += ["inference=true", "data.complete_rows=true"]
    settings += ["data.offset=age", "data.recode={age:{28:1e9}}"]
    folder = run_unguarded(hospitals(*settings))
    covariance = pd.read_csv(folder / "covariance.csv").select_dtypes("number").to_numpy()
    row = np.linalg.solve(covariance, pd.read_csv(folder / "coefficients.csv").estimate)
    assert (row / row[0]).round().tolist() == [1, 1, 185, 132]
    assert_hungary_refuses(hospitals(*settings))


@pytest.mark.parametrize(
    "settings",
    [
        ["data.recode={age:{28:28.0001}}"],
        ["data.missing={age:[28]}"],
        ["data.missing=['?',28]"],
        [f"data.recode={{age:{ {age: 1000 * (age % 3) for age in range(29, 78)} }}}"],
        ["family=poisson", "data.offset=thalach", "data.use=[age]", "data.negative=null"],
    ],
    ids=str,
)
def test_4_or_any_other_edit_of_few_rows(hospitals, settings):
    assert_hungary_refuses(hospitals(*ILL, "data.target=target", FOUR, *settings))


@pytest.mark.parametrize(
    "settings",
    [
        ["family=gaussian", "formula='I(age + (age==28)/1e4) ~ sex'"],
        ["family=gaussian", "formula='I(age + abs(age-28.5)/1e4 - (age-28.5)/1e4) ~ sex'"],
        # The last three ids share the top, and a Hessian has the one row that is nearest to even.
        [*ILL, *COUNTS, "data.offset=id", "data.recode={id:{594:999,595:999,596:999}}", STEEP],
        ["family=poisson", "formula='I(1 + 1000*(id==303)) ~ sex'"],
        ["family=poisson", *COUNTS, "data.exposure=age", "data.recode={age:{28:1e9}}"],
        ["family=cox", *ILL, *COUNTS, "data.time=age", "data.recode={age:{28:1}}"],
        ["family=cox", *ILL, "data.time=age", "formula='target ~ I(chol*(id==303))'"],
        ["formula='cp ~ I(chol*(id==303))'"],
        # Three people have a great weight and three a great value, but only one has both.
        [*GREAT, "formula='target ~ sex + I(chol*(thalach == 185))'", *ILL],
        [*GREAT, "family=gaussian", "data.target=age", "data.use=[sex,chol]"],
        [*GREAT, "family=poisson", *COUNTS, "data.exposure=age"],
    ],
    ids=str,
)
def test_4_or_the_like_in_another_family(hospitals, settings):
    assert_hungary_refuses(hospitals(*settings))


def test_4_or_an_outcome_that_is_a_column_but_for_one_person(hospitals):
    table = pd.read_csv(hospitals().files["hungarian"])
    women = table.id[table.sex == 0].tolist()
    settings = ["data.target=id", "data.many_classes=true", FOUR]
    allowed = Rehearsal(member_of(hospitals(*settings, f"data.negative={women}"), "hungarian"))
    assert (allowed.own_error, allowed.refusal()) == (None, None)
    assert_hungary_refuses(hospitals(*settings, f"data.negative={[303, *women]}"))


def test_4_or_two_conditions_that_only_one_person_meets(hospitals, cleveland):
    one = "0,1,2,6,7,303,304,305,308,309,600,601,602,606,607"
    other = "3,4,5,303,306,307,603,604,605"
    terms = f"I((id %in% c({one}))*(age+100*thalach)) + I(1*(id %in% c({other})))"
    settings = [*ILL, f"formula='target ~ {terms}'", "data.standardize=false", "max_steps=1"]
    run_unguarded(hospitals(*settings, "solver=tree_newton"))
    # At the start, each row has the weight 1/4.
    assert round(4 * cleveland["hessians"][0][1][0, 1]) == 28 + 100 * 185
    assert_refused(hospitals(*settings), "together with")
    common = "formula='target ~ I(age >= 60) + I(thalach > 150)'"
    assert not any(run_in_threads(hospitals(*ILL, common, "max_steps=0")).values())


def cells_of(job):
    """Cleveland's columns with the intercept last; where age, thalach and oldpeak are among them;
    and for each cell, the combination of columns that is 1 in it and 0 elsewhere.
    """
    names = job.dataset.encoding.layout.formula.names
    numbers = [names.index(name) for name in ("age", "thalach", "oldpeak")]
    columns = np.c_[job.train.features, np.ones(len(job.train.labels))]
    patterns, cell = np.unique(np.delete(columns, numbers, 1), axis=0, return_inverse=True)
    marks = np.linalg.lstsq(columns, np.eye(len(patterns))[cell])[0].T.round(9)
    return columns, numbers, marks


def others_rows(study):
    files = [path for name, path in study.files.items() if name != "cleveland"]
    return pd.concat(map(pd.read_csv, files)).dropna(subset=["thalach", "oldpeak"])


def lone_rows(hessian, numbers, marks):
    """Each cell's weighted mean row, which is a person's own if she is alone in it."""
    sums = marks @ hessian
    return {tuple(row) for row in (sums[:, numbers] / sums[:, -1:].clip(1e-9)).round(3).tolist()}


def women(rows):
    return set(rows[rows.sex == 0][["age", "thalach", "oldpeak"]].itertuples(False, None))


def test_5_cells_that_are_small_once_a_site_takes_its_own_away(hospitals, cleveland):
    settings = [*CROSSED, "l2=0", "inference=true"]
    folder = run_unguarded(study := hospitals(*settings, without="hungarian"))
    columns, numbers, marks = cells_of(cleveland["job"])
    covariance = pd.read_csv(folder / "covariance.csv").select_dtypes("number").to_numpy()
    pooled = np.roll(np.linalg.inv(covariance), -1, (0, 1))
    p = expit(columns @ np.roll(pd.read_csv(folder / "coefficients.csv").estimate, -1))
    others = pooled - (columns.T * p * (1 - p)) @ columns
    assert len(lone_rows(others, numbers, marks) & women(others_rows(study))) == 3
    assert_refused(hospitals(*settings, without="hungarian"), "policy.min_cell")


def solved_cell_of_four(cleveland):
    """The four rows that best explain the others' first four Hessians in that cell."""
    job = cleveland["job"]
    columns, numbers, marks = cells_of(job)
    # Cleveland knows each point; here it follows from Cleveland's own gradient at it.
    points, sums = [], []
    for gradient, hessian in cleveland["hessians"][:4]:
        x = points[-1] if points else np.zeros(columns.shape[1])
        for _ in range(20):
            p = expit(columns @ x)
            own = (columns.T * p * (1 - p)) @ columns
            x = x - np.linalg.solve(own, columns.T @ (p - job.train.labels) - gradient)
        points.append(x)
        sums.append(marks @ hessian)
    cell = abs(4 * sums[0][:, -1] - 4).argmin()
    pattern, places = columns[columns @ marks[cell] > 0.5][0], [*numbers, -1]
    scale = np.array([50, 150, 1, 1])

    def misfits(unknowns):
        rows = np.tile(pattern, (4, 1))
        rows[:, numbers] = unknowns.reshape(4, 3) * scale[:3]
        p = expit(np.array(points) @ rows.T)
        return ((p * (1 - p) @ rows - np.array(sums)[:, cell])[:, places] / scale).ravel()

    random = np.random.default_rng(0)
    starts = (random.uniform([0.8, 0.6, 0], [1.3, 1.2, 1], (4, 3)).ravel() for _ in range(30))
    fits = (least_squares(misfits, x0, method="lm", ftol=1e-15, max_nfev=1500) for x0 in starts)
    rows = min(fits, key=lambda fit: fit.cost).x.reshape(4, 3) * scale[:3]
    return {tuple(row) for row in rows.round(1).tolist()}


def test_6_a_cell_of_four_from_the_hessians_of_several_steps(hospitals, cleveland):
    settings = [*CROSSED, "l2=0", "inference=true", "data.where='age >= 40'", "solver=tree_newton"]
    plain = run_unguarded(study := hospitals(*settings))
    assert len(solved_cell_of_four(cleveland) & women(others_rows(study))) == 4
    assert_refused(hospitals(*settings, "errors=robust"), "policy.min_cell")

    # With the usual errors it is allowed, and has the same result, but its Hessians are blurred.
    cleveland["hessians"].clear()
    study = hospitals(*settings)
    assert not any(run_in_threads(study).values())
    assert not solved_cell_of_four(cleveland) & women(others_rows(study))
    tables = (pd.read_csv(run / "coefficients.csv") for run in (plain, study.folder / "cleveland"))
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


def test_7_differences_of_the_folds_hessians(hospitals, cleveland):
    settings = [*CROSSED, "l2=cv", "cv_grid=[1]"]
    run_unguarded(study := hospitals(*settings, "solver=tree_newton"))
    _, numbers, marks = cells_of(cleveland["job"])
    # A fold's fit starts at 0, where each row has the weight 1/4.
    at_zero = [h for _, h in cleveland["hessians"] if abs(4 * h[-1, -1] % 1 - 0.5) > 0.5 - 1e-9]
    at_zero = [h - np.diag(np.arange(len(h)) < len(h) - 1) * 3 / 4 for h in at_zero[:5]]
    folds = [sum(at_zero) / 4 - without for without in at_zero]
    found = set().union(*(lone_rows(fold, numbers, marks) for fold in folds))
    assert len(found & women(others_rows(study))) >= 2
    assert_refused(hospitals(*settings), "policy.min_cell")


def test_8_a_filter_that_leaves_one_site_alone(hospitals):
    flipped = ",".join(f"{name}:{{scale:{{age:-1}}}}" for name in HOSPITALS[:3])
    settings = [*ILL, "data.target=target", FOUR, "max_steps=0"]
    settings += ["data.where='age > 0'", f"data.by_site={{{flipped}}}"]
    means = overall(run_unguarded(study := hospitals(*settings)), "mean")
    assert means["age"] == pytest.approx(pd.read_csv(study.files["va"]).age.mean())
    assert_refused(hospitals(*settings), "policy.min_sites")


@pytest.mark.parametrize(
    "settings",
    [
        ["data.by_site={va:{scale:{thalach:1e6}}}"],
        ["data.by_site={va:{recode:{sex:{1:1.0001}}}}"],
        ["data.by_site={va:{scale:{age:1e6}}}", "data.weights=age"],
        ["family=gaussian", "data.offset=id", "data.recode={id:{720:1e7,721:1e7,722:1e7}}"],
        ["formula='target ~ I(age*(id>=720))'", "data.use=[]"],
        # Only the Swiss have no cholesterol and a low id, so all who are ill are theirs.
        ["data.where='target == 0 or (chol == 0 and id < 720)'"],
        ["data.where='target == 0 or (chol == 0 and id < 720)'", "family=cox", "data.time=id"],
    ],
    ids=str,
)
def test_8_or_a_term_that_is_one_sites_own(hospitals, settings):
    assert_refused(hospitals(*ILL, "data.target=target", FOUR, *settings), "policy.min_sites")


def test_9_two_studies_that_differ_by_one_man(hospitals):
    settings = [*ILL, "data.target=target", FOUR, "data.complete_rows=true", "max_steps=0"]
    first, second = hospitals(*settings), hospitals(*settings, "data.where='age >= 29'")
    tables = [run_unguarded(study) for study in (first, second)]
    sums = [overall(table, "mean") * overall(table, "count")["all"] for table in tables]
    assert (sums[0] - sums[1])[list(THE_MAN)].round().to_dict() == THE_MAN

    # Both in one folder, so that the sites keep one ledger.
    assert not any(run_in_threads(first).values())
    same, first.settings = first.settings, second.settings
    assert_refused(first, "policy.ledger")
    first.settings = same
    assert not any(run_in_threads(first).values())


def test_10_the_certificates_of_sites_that_are_no_neighbours(hospitals, capsys):
    study = hospitals(*ILL, "data.target=target", FOUR)

    def dry_run(*more):
        place = f"hydra.run.dir={study.folder / 'dry'}"
        end = command_here("torch_hiso.site", *study.arguments("va"), place, "dry_run=true", *more)
        return end, capsys.readouterr().out

    approved = member_of(study, "va").fingerprint
    end, before = dry_run(f"fingerprint={approved}")
    assert end == 0
    assert {member_of(study, name).fingerprint for name in HOSPITALS} == {approved}
    for name in ("hungarian", "switzerland"):
        for path in study.folder.glob(f"{name}.*"):
            path.unlink()
        write_pair(name, study.folder, 1)
    end, after = dry_run()
    swapped = member_of(study, "va").fingerprint
    # Nothing but the fingerprint shows it.
    assert (end, after) == (0, before.replace(approved, swapped))
    assert swapped != approved
    assert "not the one that was given" in dry_run(f"fingerprint={approved}")[0]


def test_a_study_without_one_site_needs_consent(hospitals):
    settings = [*ILL, "data.target=target", FOUR, "max_steps=0"]
    study = hospitals(*settings)
    assert not any(run_in_threads(study).values())
    del study.files["va"]
    study.links = study.links[:-1]
    assert_refused(study, "policy.other_members")
    assert not any(run_in_threads(study, "policy.other_members=true").values())
    assert not any(run_in_threads(study).values())
