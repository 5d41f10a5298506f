"""From the labels that sites have, and their counts, to classes."""

from collections.abc import Collection, Mapping

from torch_hiso.features.labels import GAP_MARKS, LabelCode, is_gap
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.spelling import FLAGS, case_twins, find_value, group_spellings
from torch_hiso.files.limits import MAX_CLASSES
from torch_hiso.settings.data import Classes
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, listed, quoted

FEW_CLASSES = 20
OTHER_FAMILIES = (
    "Set family=gaussian for a measurement, family=poisson for a count, or family=cox for a time "
    "to an event."
)


def gap_labels(labels: Collection[str], rules: Classes) -> set[str]:
    """The labels that stand for none. A class that is needed, or that the user names, stays."""
    classes = [name for name in labels if name not in GAP_MARKS]
    if len(classes) < 2 or rules.spellings == "keep":
        return set()
    return {name for name in labels if is_gap(name, classes)} - set(map(str, rules.negative))


def learn_code(counts: Mapping[str, int], what: str, rules: Classes, remarks: Remarks) -> LabelCode:
    if not counts:
        raise InputError(f"No row has a {what}. Check that there are rows, and check data.target.")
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
        raise InputError(
            f"Every row has the same class, {quoted(seen[0])} ({what}), and training needs two. "
            "Add rows of another class or, in a table, choose the label with data.target."
        )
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
