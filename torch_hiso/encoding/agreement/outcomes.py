"""How sites agree on the outcome, be it classes or a number, and which rows they train on."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from torch_hiso.base.remarks import listed, quoted
from torch_hiso.base.settings.data import Classes
from torch_hiso.base.small_counts import shown_parts
from torch_hiso.encoding.agreement.declared_order import Order, agree_order, count_declarers
from torch_hiso.encoding.agreement.mismatches import compare_values
from torch_hiso.encoding.agreement.setup import Setup, pool, union
from torch_hiso.encoding.features.columns import LIBSVM_LABEL
from torch_hiso.encoding.features.layout import GAP_MARKS, LabelCode, is_gap
from torch_hiso.encoding.features.review import review_labels
from torch_hiso.errors import InputError
from torch_hiso.exchange.catalogue import HOLDERS, LABEL_COUNTS, LABELS, OUTCOME_SUMS
from torch_hiso.exchange.steps import Steps, Total, reveal, together, total
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.raw_table import NO_LABEL, RawLabels
from torch_hiso.files.cells.spelling import (
    FLAGS,
    case_twins,
    find_value,
    group_spellings,
    spelling_key,
    value_name,
)
from torch_hiso.files.source import MAX_CLASSES
from torch_hiso.models.families.family import Family, NullModel, Response

FEW_CLASSES = 20
_HELD_OUT = "the scores of the held-out rows of data.test_fraction"
OTHER_FAMILIES = (
    "Set family=gaussian for a measurement, family=poisson for a count, or family=cox for a time "
    "to an event."
)


@dataclass(frozen=True)
class Split:
    """The indices of a site's training rows, and of its held-out rows."""

    train: np.ndarray
    test: np.ndarray


@dataclass(frozen=True)
class Labelling:
    """In a family without classes, `classes` are the outcomes, and all rows count as one class."""

    code: LabelCode
    classes: list[np.ndarray]  # [R] for each site here
    class_counts: np.ndarray  # [K] training rows of all sites
    held_out: int  # rows of all sites
    null_model: NullModel = field(default_factory=NullModel)


# Each site's split, and the steps that go on to count the outcomes, in trips that others can share.
Splitting = Steps[tuple[list[Split], Steps[Labelling]]]


def check_holders(rows: list[int], setup: Setup) -> Steps[None]:
    """Count the sites that have `rows`, since a total over one or two hides nothing."""
    holders = yield from total(HOLDERS, ([int(count > 0)] for count in rows), rows=rows[0])
    setup.screening.holders(setup, int(holders.sum[0]))


def _tell_rows(train: int, held_out: int, lacking: int, what: str, setup: Setup) -> None:
    setup.remarks.facts.append(
        f"rows: {train:,} to train on"
        + (f", {setup.shown(held_out)} held out" if held_out else "")
        + (f", {setup.shown(lacking)} without {what} left out" if lacking else "")
    )


def split_numbers(
    sites: list[Response], family: Family, what: str, seed: int, setup: Setup
) -> Splitting:
    """For an outcome that is a number, with NaN for none. No value is named."""
    rows = [np.flatnonzero(~np.isnan(site.values)) for site in sites]
    yield from check_holders(list(map(len, rows)), setup)
    splits = []
    for site, own in zip(sites, rows, strict=True):
        held = hold_out(family.kinds(site.values[own]), setup.options.classes.test_fraction, seed)
        splits.append(Split(own[~held], own[held]))
    return splits, _count_numbers(sites, splits, family, what, setup)


def _count_numbers(
    sites: list[Response], splits: list[Split], family: Family, what: str, setup: Setup
) -> Steps[Labelling]:
    trained = [site[split.train] for site, split in zip(sites, splits, strict=True)]
    terms = [
        [len(split.train), len(split.test), len(site.values), int(family.kinds(own.values).sum())]
        for site, split, own in zip(sites, splits, trained, strict=True)
    ]
    train, held_out, _, above_zero = terms[0]
    supports = [
        ("the outcome's mean", train),
        ("the outcomes above 0", above_zero),
        (_HELD_OUT, held_out),
    ]
    counts, sums = yield from together(
        total(LABEL_COUNTS, terms, detail=f"{train:,} rows", supports=supports, rows=train),
        total(OUTCOME_SUMS, map(family.null_sums, trained), detail=what),
    )
    train, held_out, rows, above_zero = counts.sum.tolist()
    negative = tuple(map(str, setup.options.classes.negative))
    if not train:
        raise InputError(f"No row has an {what}. Check the rows, and check data.target.")
    if negative and above_zero == train:
        setup.exchange.refuse(
            InputError(
                f"data.negative lists {listed(negative)}, but no training row has that as its "
                f"{what}. Correct the list."
            )
        )
    _tell_rows(train, held_out, rows - train - held_out, "an outcome", setup)
    setup.remarks.facts.append(
        f"{what}: family {family.name}"
        + (f", above 0 in {setup.shown(above_zero)} rows" if above_zero else "")
    )
    try:
        null_model = family.null_model(sums.sum, what)
    except InputError as error:
        setup.exchange.refuse(error)
        null_model = NullModel()
    values = [site.values for site in sites]
    return Labelling(LabelCode((), negative), values, np.array([train]), held_out, null_model)


def split_classes(
    sites: list[RawLabels], what: str, seed: int, setup: Setup, column: str = LIBSVM_LABEL
) -> Splitting:
    """For an outcome of classes. `what` is how messages call the label, and `column` how keys do.

    A study with `data.negative` names no label. Each site then merges its own into 0 and 1.
    """
    rules, counts = setup.options.classes, [site.counts() for site in sites]
    setup.screening.labels(setup, counts[0], what)
    for own in counts:
        # Checked before sharing too, so that a column chosen by mistake stays at its site.
        if len(own) > 5 * FEW_CLASSES:
            check_discrete(own, what, rules, whole=False)
    supports = [(f"the label {quoted(name)}", count) for name, count in counts[0].items()]
    _, named, (declarers,) = yield from together(
        check_holders([sum(own.values()) for own in counts], setup),
        reveal(
            LABELS,
            map(list, counts),
            detail=listed(counts[0], len(counts[0]), repr),
            supports=supports,
        ),
        count_declarers([[site.order] for site in sites]),
    )
    own_names = [*sites[0].names, *map(value_name, rules.negative)]
    gaps = gap_labels(own_names if named is None else union(named), rules)
    kept = [site.renamed(["" if name in gaps else name for name in site.names]) for site in sites]
    splits = [_split(site, rules, seed) for site in kept]
    labels = kept[0].names if named is None else set(union(named)) - gaps
    review_labels(sorted(labels), rules.negative, column, setup.remarks)
    if named is None:
        return splits, _count_merged(kept[0], splits[0], what, column, setup)
    held = [[name for name in own if name not in gaps] for own in named]
    ordering = agree_order([site.order for site in sites], declarers, union(held), setup)
    return splits, _count_named(kept, splits, held, ordering, what, column, setup)


def _label_counts(
    sites: list[RawLabels], splits: list[Split], names: list[str], setup: Setup
) -> Steps[Total]:
    """The rows with each of `names`, then the training rows with each, and last all rows."""
    place, terms = {name: index for index, name in enumerate(names)}, []
    for site, split in zip(sites, splits, strict=True):
        codes = site.recode([place[name] for name in site.names])
        parts = codes[codes >= 0], codes[split.train]
        terms.append(
            np.r_[*(np.bincount(part, minlength=len(names)) for part in parts), len(codes)]
        )
    trained = dict(zip(names, terms[0][len(names) :].tolist(), strict=False))
    supports = [
        (f"the class {quoted(group[0])} in training", sum(trained[name] for name in group))
        for group in group_spellings(trained, setup.options.classes.spellings)
    ]
    supports.append((_HELD_OUT, len(splits[0].test)))
    detail = listed(trained, 12, lambda name: f"{quoted(name)}: {trained[name]:,}")
    return total(LABEL_COUNTS, terms, detail=detail, supports=supports, rows=len(splits[0].train))


def _labelling(
    sites: list[RawLabels],
    code: LabelCode,
    class_of: dict[str, int],
    counts: Total,
    what: str,
    setup: Setup,
) -> Labelling:
    """`class_of` has the names of `counts`, in their order."""
    labelled, trained, (rows,) = np.split(counts.sum, [len(class_of), 2 * len(class_of)])
    class_counts = np.zeros(len(code.classes), np.int64)
    np.add.at(class_counts, list(class_of.values()), trained)
    held_out = int(labelled.sum() - trained.sum())
    _tell_rows(class_counts.sum(), held_out, rows - labelled.sum(), "a label", setup)
    sizes = shown_parts(class_counts, setup.exchange.min_count)
    setup.remarks.facts.append(f"{what}: {_describe(code, sizes)}")
    if setup.options.classes.test_fraction and not held_out:
        text = "No row was held out, as each class keeps one row to train on."
        setup.remarks.notices.append(text)
    classes = [site.recode([class_of[name] for name in site.names]) for site in sites]
    return Labelling(code, classes, class_counts, held_out)


def _count_merged(
    site: RawLabels, split: Split, what: str, column: str, setup: Setup
) -> Steps[Labelling]:
    """For a site that names no label. It tells only whether it has each of `data.negative`."""
    rules = setup.options.classes
    spellings, negative = rules.spellings, rules.negative
    wanted = [{spelling_key(n, spellings) for n in (str(x), value_name(x))} for x in negative]
    keys = [spelling_key(name, spellings) for name in site.names]
    spelt = group_spellings(dict.fromkeys([*site.names, *map(value_name, negative)], 1), spellings)
    refuse_twins([group[0] for group in spelt], rules)
    classes = ["0" if any(key in each for each in wanted) else "1" for key in keys]
    others = [name for name, merged in zip(site.names, classes, strict=True) if merged == "1"]
    words = [name for name in others if not is_number(name)]
    if words and (len(others) > 1 or is_number(value_name(negative[0]))):
        text = (
            f"At this site, each of the labels {listed(words)} counts as class 1. If one means "
            "that the label is unknown, list it in data.missing."
        )
        setup.remarks.notice("merged labels", what, text, quotes_cells=True)
    found = [int(not each.isdisjoint(keys)) for each in wanted]
    is_stray, site = len(set(keys)) > 1 and not any(found), site.renamed(classes)
    flags, counts = yield from together(
        total(HOLDERS, [[int(is_stray), *found]]), _label_counts([site], [split], ["0", "1"], setup)
    )
    strays, *holders = flags.sum
    for label, count in zip(negative, holders, strict=True):
        if not count:
            text = (
                f"data.negative lists {quoted(label)}, but no row has that label. Each site can "
                "list its own labels with torch_hiso.train data=file."
            )
            setup.exchange.refuse(InputError(text))
    if not counts.sum[1]:
        setup.exchange.refuse(InputError("data.negative lists every label. List fewer."))
    if strays:
        text = (
            f"At {'this' if is_stray else 'another'} site, the {what} has several values but none "
            "of data.negative, so all its rows are of class 1. If it has other codes, match them "
            "with data.recode."
        )
        setup.remarks.doubt(column, text)
    names = tuple(sorted(set(map(value_name, negative))))
    return _labelling([site], LabelCode(names, names), {"0": 0, "1": 1}, counts, what, setup)


def _count_named(
    sites: list[RawLabels],
    splits: list[Split],
    held: list[list[str]],
    ordering: Steps[Order],
    what: str,
    column: str,
    setup: Setup,
) -> Steps[Labelling]:
    """`held` has the labels of each of all sites."""
    remarks, names = setup.remarks, union(held)
    counts, order = yield from together(_label_counts(sites, splits, names, setup), ordering)
    by_site = setup.counts_by_site(names, held, counts)
    pooled = pool(by_site)
    code = _learn_code(pooled, what, setup)
    # Whatever a file declares, 1 and True are the event.
    if not (code.negative or all(is_number(spelling_key(name)) for name in code.seen)):
        code = replace(code, seen=order.sort(code.seen, what, "data.negative", setup))
    # Sites that each have both classes of data.negative were matched by it.
    if not (code.negative and all(len(set(map(code.class_of, s))) == 2 for s in by_site if s)):
        compare_values(what, column, by_site, setup)
    sizes = pool({code.seen[code.vocabulary.find(name)]: n} for name, n in pooled.items())
    min_count = setup.exchange.min_count
    lone = [name for name in code.seen if 0 < sizes[name] < max(2, min_count)]
    if lone and pooled.total() > 5 * len(code.seen):
        few = f"Fewer than {min_count} rows have" if min_count > 1 else "Only one row has"
        text = f"{few} each of {listed(lone)} as its {what}. Correct any typo with data.recode."
        # A stray third label would change the kind of model, or join the event.
        is_third = len(code.seen) - len(lone) == 2 and pooled.total() > 10 * len(code.seen)
        if is_third and not set(lone) <= set(code.negative):
            remarks.doubt(column, text)
        else:
            remarks.notices.append(text)
    return _labelling(sites, code, {n: code.class_of(n) for n in names}, counts, what, setup)


def _split(site: RawLabels, rules: Classes, seed: int) -> Split:
    keys = [spelling_key(name, rules.spellings) for name in site.names]
    place = {key: index for index, key in enumerate(keys)}
    strata = site.recode([place[key] for key in keys])
    labelled = np.flatnonzero(strata != NO_LABEL)
    held = hold_out(strata[labelled], rules.test_fraction, seed)
    return Split(labelled[~held], labelled[held])


def _describe(code: LabelCode, counts: list[str]) -> str:
    if code.negative:
        others = listed(name for name in code.seen if name not in code.negative)
        return "; ".join(
            f"class {index} is {names} ({count} {'row' if count == '1' else 'rows'})"
            for index, (names, count) in enumerate(
                zip([listed(code.negative), others or "every other label"], counts, strict=True)
            )
        )
    shown = zip(code.seen[:12], counts, strict=False)
    classes = ", ".join(f"{quoted(name)} ({count})" for name, count in shown)
    if len(code.seen) == 2:
        return f"2 classes, {classes}; the odds are those of {quoted(code.seen[1])}"
    return f"{len(code.seen):,} classes, {classes}{', ...' if len(code.seen) > 12 else ''}"


def gap_labels(labels: Collection[str], rules: Classes) -> set[str]:
    """The labels that stand for none. A class that is needed, or that the user names, stays."""
    classes = [name for name in labels if name not in GAP_MARKS]
    if len(classes) < 2 or rules.spellings == "keep":
        return set()
    return {name for name in labels if is_gap(name, classes)} - set(map(str, rules.negative))


def _learn_code(counts: Mapping[str, int], what: str, setup: Setup) -> LabelCode:
    rules, remarks = setup.options.classes, setup.remarks
    if not counts:
        text = f"No row has a {what}. Check that there are rows, and check data.target."
        setup.exchange.refuse(InputError(text))
        return LabelCode(("0", "1"))
    groups = group_spellings(counts, rules.spellings)
    check_discrete({g[0]: sum(counts[name] for name in g) for g in groups}, what, rules)
    names = [group[0] for group in groups]
    if rules.spellings != "keep" and any(map(is_number, counts)):
        names = [FLAGS.get(name.lower(), name) for name in names]
    refuse_twins(names, rules)
    remarks.notices += [
        f"The labels {listed(group)} were read as one class; data.spellings=keep parts them."
        for group in groups
        if len(group) > 1
    ]
    seen = sorted(sorted(names), key=float) if all(map(is_number, names)) else sorted(names)
    if len(seen) == 1:
        text = (
            f"Every row has the same class, {quoted(seen[0])} ({what}), and training needs two. "
            "Add rows of another class or, in a table, choose the label with data.target."
        )
        setup.exchange.refuse(InputError(text))
        seen.append("another site's label")
    return LabelCode(tuple(seen), _find_negative(seen, rules))


def refuse_twins(names: Collection[str], rules: Classes) -> None:
    if rules.spellings is None and (twins := case_twins(names)):
        raise InputError(
            f"The labels {listed(twins)} differ only by case. Set data.spellings=merge if they "
            "are one class, or data.spellings=keep if they are not."
        )


def _find_negative(seen: list[str], rules: Classes) -> tuple[str, ...]:
    found = set()
    for label in rules.negative:
        index = find_value(seen, label)
        if index < 0:
            raise InputError(
                f"data.negative lists {quoted(label)}, but no row has that label. "
                f"Choose from {listed(seen, 30)}."
            )
        found.add(index)
    if len(found) == len(seen):
        raise InputError("data.negative lists every label, which leaves one class. List fewer.")
    return tuple(seen[index] for index in sorted(found))


def check_discrete(
    counts: Mapping[str, int], what: str, rules: Classes, whole: bool = True
) -> None:
    """Refuse labels that look like measurements or ids. `whole`: these are all sites' counts."""
    distinct, rows = len(counts), sum(counts.values())
    found = f"{distinct:,} different values in {rows:,} rows ({what})"
    remedy = "In a table, choose the label with data.target"
    numbers = [float(name) for name in counts if is_number(name)]
    if len(numbers) >= distinct / 2:
        remedy = f"{OTHER_FAMILIES} {remedy}"
    if distinct > MAX_CLASSES:
        raise InputError(
            f"The label looks continuous or like an id: it has {found}, and the limit is "
            f"{MAX_CLASSES:,} classes. {remedy}, or group the values into classes."
        )
    many, seldom_repeated = distinct > FEW_CLASSES, distinct > max(2, rows / 2)
    if len(numbers) < distinct / 2:
        suspect = many and seldom_repeated
    elif not all(number.is_integer() for number in numbers):
        suspect = many or seldom_repeated
    else:
        # Classes are numbered from 0 or 1 with few gaps; a measurement has rare values.
        numbered = min(numbers) in (0, 1) and max(numbers) <= 1.1 * distinct
        suspect = many and (
            seldom_repeated or (whole and not numbered and min(counts.values()) < 3)
        )
    if suspect and not rules.many_classes:
        raise InputError(
            f"The label looks {'continuous' if numbers else 'like an id or free text'}: it has "
            f"{found}, and family=logistic needs classes. {remedy}. If these are classes, set "
            "data.many_classes=true."
        )


def hold_out(labels: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """Mark a stratified `fraction` of labels [R] as test rows; each class keeps a training row.

    The choice depends on the seed and on which rows share a label, but not on how labels are
    numbered. So a site holds out the same rows whoever else takes part.
    """
    held = np.zeros(len(labels), dtype=bool)
    if fraction == 0 or not len(labels):
        return held
    _, first_rows, groups, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    shares = fraction * sizes
    quotas = np.minimum(np.floor(shares).astype(np.int64), sizes - 1)
    wanted = math.ceil(round(fraction * len(labels), 9))
    by_remainder = np.lexsort((first_rows, quotas - shares))
    can_give = by_remainder[(quotas < sizes - 1)[by_remainder]]
    quotas[can_give[: max(wanted - quotas.sum(), 0)]] += 1

    shuffled = np.random.default_rng(seed).permutation(len(labels))
    by_group = shuffled[np.argsort(groups[shuffled], kind="stable")]
    rank_in_group = np.arange(len(labels)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    held[by_group] = rank_in_group < np.repeat(quotas, sizes)
    return held
