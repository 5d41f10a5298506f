"""How sites agree on the classes, and which of their rows they train on."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from torch_hiso.agreement.holdout import hold_out
from torch_hiso.agreement.mismatches import compare_values
from torch_hiso.agreement.sharing import Meeting, Summaries, pool
from torch_hiso.features.labels import GAP_MARKS, LabelCode, is_gap
from torch_hiso.files.cells.raw_labels import RawLabels
from torch_hiso.files.cells.spelling import (
    FLAGS,
    case_twins,
    find_value,
    group_spellings,
    is_number,
)
from torch_hiso.files.limits import MAX_CLASSES
from torch_hiso.settings.data import Classes
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, counted, listed, quoted

LABELS = "Each label, and how many rows have it"
_FEW_CLASSES = 20


@dataclass(frozen=True)
class SiteRows:
    """A site's classes [R], and the indices of its training and its held-out rows."""

    classes: np.ndarray
    train: np.ndarray
    test: np.ndarray

    def counts(self, classes: int) -> list[int]:
        """The training rows of each class, then the held-out rows, then those without a label."""
        train = np.bincount(self.classes[self.train], minlength=classes).tolist()
        return [*train, len(self.test), int((self.classes < 0).sum())]


@dataclass(frozen=True)
class Labelling:
    code: LabelCode
    sites: list[SiteRows]  # this process's
    class_counts: np.ndarray  # [K] training rows of all sites
    held_out: int  # rows of all sites


def agree_labels(
    sites: list[RawLabels], what: str, rules: Classes, seed: int, meeting: Meeting
) -> Labelling:
    """Learn the classes of all sites. `what` names the labels in messages."""
    share, remarks = meeting.share, meeting.remarks
    site_counts = [site.counts() for site in sites]
    for counts in site_counts:
        # Checked before sharing too, so that a column chosen by mistake stays at its site.
        if len(counts) > 5 * _FEW_CLASSES:
            _check_discrete(counts, what, rules, whole=False)
    by_site = share(
        Summaries(
            LABELS,
            site_counts,
            lambda own: ((f"the label {quoted(name)}", n) for name, n in own.items()),
            lambda own: sum(own.values()),
        )
    )
    gaps = _gaps(pool(by_site), rules)
    by_site = [{name: n for name, n in site.items() if name not in gaps} for site in by_site]
    pooled = pool(by_site)
    code = _learn_code(pooled, what, rules, remarks)
    # Sites that each have both classes of data.negative were matched by it.
    if not (code.negative and all(len(set(map(code.class_of, s))) == 2 for s in by_site if s)):
        compare_values(what, by_site, meeting.site_names, rules.spellings, remarks)

    rows = [_split(site, code, rules.test_fraction, seed) for site in sites]
    parts = [f"the class {quoted(name)} in training" for name in code.class_names]
    sizes_of_parts = Summaries(
        "The training rows of each class, then the held-out rows, then those without a label",
        (site.counts(len(code.classes)) for site in rows),
        lambda own: zip([*parts, "the scores of the held-out rows"], own, strict=False),
        lambda own: sum(own[:-2]),
    )
    totals = np.array(share(sizes_of_parts), np.int64).sum(0)
    class_counts, (held_out, unlabelled) = totals[:-2], totals[-2:].tolist()
    remarks.facts.append(
        f"rows: {class_counts.sum():,} to train on"
        + (f", {held_out:,} held out" if held_out else "")
        + (f", {unlabelled:,} without a label left out" if unlabelled else "")
    )
    remarks.facts.append(f"{what}: {_describe(code, class_counts)}")
    words = [name for name in code.seen if not is_number(name)]
    if 0 < len(words) < len(code.seen):
        remarks.notices.append(
            f"Among numeric labels, each of {listed(words)} is a class too. If one means that the "
            "label is unknown, list it in data.missing."
        )
    sizes = pool({code.seen[code.vocabulary.find(name)]: n} for name, n in pooled.items())
    lone = [name for name in code.seen if sizes[name] == 1]
    if lone and pooled.total() > 5 * len(code.seen):
        remarks.notices.append(
            f"Only one row has each of the labels {listed(lone)}. Are they typos?"
        )
    if rules.test_fraction and not held_out:
        remarks.notices.append("No row was held out, as each class keeps one row to train on.")
    return Labelling(code, rows, class_counts, held_out)


def _gaps(labels: Collection[str], rules: Classes) -> set[str]:
    """The labels that stand for none. A class that is needed, or that the user names, stays."""
    classes = [name for name in labels if name not in GAP_MARKS]
    if len(classes) < 2 or rules.spellings == "keep":
        return set()
    return {name for name in labels if is_gap(name, classes)} - set(map(str, rules.negative))


def _learn_code(
    counts: Mapping[str, int], what: str, rules: Classes, remarks: Remarks
) -> LabelCode:
    if not counts:
        raise InputError(f"No row has a {what}. Check that there are rows, and check data.target.")
    groups = group_spellings(counts, rules.spellings)
    _check_discrete({g[0]: sum(counts[name] for name in g) for g in groups}, what, rules)
    names = [group[0] for group in groups]
    if rules.spellings != "keep" and any(map(is_number, counts)):
        names = [FLAGS.get(name.lower(), name) for name in names]
    if rules.spellings is None and (twins := case_twins(names)):
        raise InputError(
            f"The labels {listed(twins)} differ only by case. Set data.spellings=merge if they "
            "are one class, or data.spellings=keep if they are not."
        )
    remarks.notices += [
        f"The labels {listed(group)} were read as one class; data.spellings=keep parts them."
        for group in groups
        if len(group) > 1
    ]
    seen = sorted(sorted(names), key=float) if all(map(is_number, names)) else sorted(names)
    if len(seen) == 1:
        raise InputError(
            f"Every row has the same class, {quoted(seen[0])} ({what}), and training needs two. "
            "Add rows of another class or, in a table, choose the label with data.target."
        )
    return LabelCode(tuple(seen), _find_negative(seen, rules))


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


def _check_discrete(
    counts: Mapping[str, int], what: str, rules: Classes, whole: bool = True
) -> None:
    """Refuse labels that look like measurements or ids. `whole`: these are all sites' counts."""
    distinct, rows = len(counts), sum(counts.values())
    found = f"{distinct:,} different values in {rows:,} rows ({what})"
    remedy = "In a table, choose the label with data.target"
    if distinct > MAX_CLASSES:
        raise InputError(
            f"The label looks continuous or like an id: it has {found}, and the limit is "
            f"{MAX_CLASSES:,} classes. {remedy}, or group the values into classes."
        )
    many, seldom_repeated = distinct > _FEW_CLASSES, distinct > max(2, rows / 2)
    numbers = [float(name) for name in counts if is_number(name)]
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
            f"{found}, and this is a classifier. {remedy}. If these are classes, set "
            "data.many_classes=true."
        )


def _split(raw: RawLabels, code: LabelCode, fraction: float, seed: int) -> SiteRows:
    classes = raw.recode([code.class_of(name) for name in raw.names])
    labelled = np.flatnonzero(classes >= 0)
    strata = raw.recode([code.vocabulary.find(name) for name in raw.names])
    held = hold_out(strata[labelled], fraction, seed)
    return SiteRows(classes, labelled[~held], labelled[held])


def _describe(code: LabelCode, class_counts: np.ndarray) -> str:
    if code.negative:
        others = [name for name in code.seen if name not in code.negative]
        return "; ".join(
            f"class {index} is {listed(names)} ({counted(class_counts[index], 'row')})"
            for index, names in enumerate([code.negative, others])
        )
    shown = zip(code.seen[:12], class_counts, strict=False)
    classes = ", ".join(f"{quoted(name)} ({count:,})" for name, count in shown)
    return f"{len(code.seen):,} classes, {classes}{', ...' if len(code.seen) > 12 else ''}"
