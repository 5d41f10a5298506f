"""Doubts and notices about the cells of one file that may mean something else than was read."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from torch_hiso.base.remarks import Remarks, counted, listed, quoted
from torch_hiso.base.settings.data import Options
from torch_hiso.encoding.features.layout import Field, TableLayout
from torch_hiso.encoding.features.row_roles import label_values
from torch_hiso.encoding.features.table_features import find_categories
from torch_hiso.errors import InputError
from torch_hiso.files.cells.column import Column, selector
from torch_hiso.files.cells.numbers import is_number, number_name
from torch_hiso.files.cells.spelling import find_value, says_unknown, spelling_key
from torch_hiso.files.cells.table import Table

_DATE_NAME = re.compile(r"(?i:(?:^|[\W_])(?:date|dob|datum|fecha))|[a-z]Date|(?i:date$)")
_YEAR_2200 = 84_006  # in days since 1970
_BLANK_DAYS = (-25_569, -25_568, -25_567)  # what spreadsheets and databases show for a date of 0
_SERIAL_DATES = "a spreadsheet's serial dates"
_LEAST_VALUES = 10
# Such as 9, 77, 998, 999.9, 10000 and any negative whole number.
_NO_ANSWER_CODE = re.compile(r"[789]|(\d)\1+|9[1-8]|99+\d|9+\.9+|10{3,}|-\d+|-9+\.9+")
# Those of them that are seldom a dose, a count or a class.
_SURE_CODE = re.compile(r"-?(?:9+(?:\.9+)?|9+[678]|77+|88+)|-[178]|-100")
_MOST_CODES = 4  # at either end of a column's values
_SAMPLE_ROWS = 50_000
_ID_NAME = re.compile(
    r"(?i:(?:^|[\W_])(?:id|mrn)$|^id[\W_]|^(?:(?:pat|subj|rec|cust|case|user|hh)\w*|[epu])id$)"
    r"|[a-z]I[dD]$"
)
_COUNTER_NAME = re.compile(
    r"(?:^|[\W_]|(?-i:[a-z](?=[A-Z])))(?:index|idx|no|nr|num|number|key|row|record|serial|seqn?"
    r"|accession|case|subject|patient|participant)\.?$",
    re.I,
)
_FIRST_IDS = re.compile(r"0|1|100+[01]")
_VECTOR = re.compile(r"(?:\w+\()?[\[({][\[\s]*[-+]?\.?\d")
_WITH_UNIT = re.compile(r"[<>~]?-?\d[\d.,]* ?((?:[^\W\d]|[°*]).{0,11})?")
_SHORT_WORDS = {"y": "yes", "n": "no", "m": "male", "f": "female"}
_SHORT_WORDS |= {"pos": "positive", "neg": "negative"}
_NUMBER_SIGNS = "%$€£¥₹"


def review_cells(table: Table, positions: list[int], layout: TableLayout, rows: np.ndarray) -> None:
    """For any file, be it trained on or new."""
    for field, position in zip(layout.fields, positions, strict=True):
        if field.role == "number" and table.columns[position].texts:
            _review_words(table, position, rows)
        elif field.role == "text":
            names = table.columns[position].as_names(selector(rows, len(table.lines)))[0]
            found = zip(names, find_categories(names, field), strict=True)
            if unseen := [name for name, index in found if index < 0]:
                text = (
                    f"categories that were not met in training get no weight: {listed(unseen, 5)}."
                )
                table.notice("unseen", position, text)


def _review_words(table: Table, position: int, rows: np.ndarray) -> None:
    column = table.columns[position]
    valued = ~np.isnan(column.numbers)
    for kind, cells, fate in (
        ("word", column.words & ~valued, "among numbers read as missing"),
        ("limit", column.among(column.bounds) & valued, "read as the number after the sign"),
    ):
        if len(found := rows[cells[rows]]):
            examples, line = listed(column.as_names(found)[0], 3), table.lines[found[0]]
            text = f"{counted(len(found), kind)} {fate} ({examples}), first on line {line}."
            table.notice(kind, position, text)


def _review_signs(table: Table, position: int) -> None:
    """Doubt 27% beside 27, which is a hundred times as large, and $5 beside €5."""
    column = table.columns[position]
    is_valued, texts = np.abs(column.numbers) > 0, "".join(column.texts)
    signed = {
        sign: is_valued & column.among([c for c, text in enumerate(column.texts) if sign in text])
        for sign in _NUMBER_SIGNS
        if sign in texts
    }
    kinds = [cells for cells in signed.values() if cells.any()]
    if "%" in signed and len(kinds) == 1 and (plain := is_valued & ~kinds[0]).any():
        # 0.45 beside 45% is one share in two forms.
        sizes = np.abs(column.numbers)
        if sizes[plain].max() > 1 or np.median(sizes[kinds[0]]) < 0.01:
            kinds.append(plain)
    if len(kinds) > 1:
        one, other = (
            quoted(column.as_names(cells.argmax(keepdims=True))[0][0]) for cells in kinds[:2]
        )
        text = (
            f"{one} and {other} seem to be in different units; 1% is read as 0.01. Write all cells "
            "in one way, or list the column in data.drop."
        )
        table.doubt(position, text)


def review_training(
    table: Table,
    positions: list[int],
    fields: Sequence[Field],
    chosen: Mapping[int, str],
    has_classes: bool,
    options: Options,
) -> None:
    """Doubt the columns whose type, or whose missing marks, only the user can settle.

    It needs no more of `fields` than their roles.
    """
    target = positions[[field.role for field in fields].index("label")]
    for index, (field, position) in enumerate(zip(fields, positions, strict=True)):
        is_guessed = index not in chosen
        if field.role == "number" or (field.role == "label" and not has_classes):
            _review_signs(table, position)
            (_review_dates if field.time == "date" else _review_extremes)(table, position)
        if field.role in ("text", "label"):
            _review_codes(table, position)
            _review_short_words(table, position, options.classes.negative * (position == target))
        if field.role == "number" and is_guessed:
            _review_strays(table, position)
            if not field.time:
                _review_numbers(table, position, field)
            if not (field.time or options.columns.use):
                _review_id(table, position, target, has_classes)
        elif field.role in ("text", "ignored") and is_guessed:
            _review_texts(table, position, field.role == "ignored")


def _review_strays(table: Table, position: int) -> None:
    """Words such as 31.0 H or "high" would take the mean, though they tell of other values."""
    column = table.columns[position]
    codes = np.unique(column.codes[column.words & np.isnan(column.numbers)]).tolist()
    telling = [code for code in codes if not says_unknown(column.texts[code])]
    if len(rows := np.flatnonzero(column.among(telling))) > max(1, len(table.lines) / 1000):
        text = (
            f"{len(rows):,} cells such as {listed(column.as_names(rows[:3])[0])}, first on line "
            f"{table.lines[rows[0]]}, can't be read like the others, and would count as missing. "
            "Correct them, give their values in data.recode, or list the column in data.text."
        )
        table.doubt(position, text)


def _review_texts(table: Table, position: int, is_left_out: bool) -> None:
    """Doubt numbers that were not read as such."""
    names = table.columns[position].as_names(slice(1000))[0]
    if len(names) <= _LEAST_VALUES:
        return
    units = [match[1] for match in map(_WITH_UNIT.fullmatch, names) if match]
    if is_left_out and all(map(_VECTOR.match, names[:_LEAST_VALUES])):
        text = (
            f"{quoted(names[0])} is a list of numbers, written as text. Save embeddings as "
            "Parquet, with DataFrame.to_parquet, or as .npz. Or list the column in data.drop."
        )
        table.doubt(position, text)
    elif len(units) > 0.9 * len(names) and 0 < len(set(units) - {None}) <= 3:
        text = (
            f"cells such as {listed(names[:2])} look like numbers with a unit, but are read as "
            "text. Write plain numbers, or list the column in data.text or data.drop."
        )
        table.doubt(position, text)


def _review_dates(table: Table, position: int) -> None:
    column = table.columns[position]
    is_blank = np.isin(column.numbers, _BLANK_DAYS) | (np.abs(column.numbers) > _YEAR_2200)
    if len(rows := np.flatnonzero(is_blank)):
        date = quoted(column.as_names(rows)[0][0])
        text = f"{date} is read as a date. If it means none, list it in data.missing."
        if len(rows) > 1:
            table.doubt(position, text)
        else:
            table.notice("late dates", position, text)


def review_marks(
    table: Table, positions: list[int], layout: TableLayout, labels: tuple[str, ...]
) -> None:
    """Look for a missing mark that may be a value, as NA is among the codes of countries."""
    for field, position in zip(layout.fields, positions, strict=True):
        if field.role in ("text", "label"):
            _review_marks(table, position, field.categories or labels)


def _review_marks(table: Table, position: int, categories: tuple[str, ...]) -> None:
    def shape(text: str) -> tuple[int, bool, bool, bool]:
        return len(text), text.isalpha(), text.isupper(), text.islower()

    for mark in sorted(filter(str.isalpha, table.columns[position].marks)):
        alike = [category for category in categories if shape(category) == shape(mark)]
        if alike and (len(alike) == len(categories) or (len(mark) == 2 and mark.isupper())):
            text = (
                f"{quoted(mark)} is read as missing, but looks like the other values "
                f"({listed(alike, 3)}). If it is one, give the column no marks: "
                f"'data.missing={{{table.names[position]}:[]}}'."
            )
            # A file that has it in other columns too writes its gaps so, as R does.
            is_own = sum(mark in column.marks for column in table.columns) == 1
            if len(mark) == 2 and is_own and 2 * len(alike) > len(categories):
                table.doubt(position, text)
            else:
                table.notice("marks", position, text)


def _review_codes(table: Table, position: int) -> None:
    column = table.columns[position]
    if column.labelled is False and column.order and len(rows := np.flatnonzero(column.unlabelled)):
        text = (
            f"codes with no value label are values of their own: {listed(column.as_names(rows)[0])}"
            f", first on line {table.lines[rows[0]]}. If they mean no answer, list them in "
            "data.missing."
        )
        table.notice("unlabelled codes", position, text)


def _review_short_words(table: Table, position: int, negative: Collection[object]) -> None:
    """Doubt M beside Male, as when two files were joined, unless `negative` merges them."""
    column = table.columns[position]
    counts = np.bincount(column.codes[column.codes >= 0], minlength=len(column.texts))
    written = {text.lower(): text for text, n in zip(column.texts, counts, strict=True) if n > 1}
    for short, word in _SHORT_WORDS.items():
        are_merged = negative and not np.ptp(label_values([short, word], negative))
        if short in written and word in written and not are_merged:
            text = (
                f"{quoted(written[short])} and {quoted(written[word])} would be two values. If "
                "they mean the same, match them with data.recode."
            )
            return table.doubt(position, text)


def _review_extremes(table: Table, position: int) -> None:
    far, are_likely = _far_values(table.columns[position].numbers)
    if are_likely:
        doubt_codes(table, position, far)
    elif far:
        # Each column has its own codes, so each gets its own line.
        table.notice(f"far values {far}", position, _about_codes(table.names[position], far))


def sure_codes(numbers: np.ndarray) -> list[float]:
    """Repeated far values such as 999, but not one such as the 365 days at which a trial ends."""
    far, are_likely = _far_values(numbers)
    return [value for value in far if are_likely and _SURE_CODE.fullmatch(number_name(value))]


def doubt_codes(table: Table, position: int, codes: list[float]) -> None:
    if codes:
        table.doubt(position, _about_codes(table.names[position], codes))


def _about_codes(column: str, codes: list[float]) -> str:
    names = list(map(number_name, codes))
    return (
        f"several cells have {' or '.join(names)}, far from all other values. If that means no "
        f"answer, set 'data.missing={{{column}:[{','.join(names)}]}}'."
    )


def _far_values(numbers: np.ndarray) -> tuple[list[float], bool]:
    """The values that may be codes for a gap, and whether that is likely."""
    sample = numbers[:: 1 + len(numbers) // _SAMPLE_ROWS]
    values, counts = np.unique(sample[np.isfinite(sample)], return_counts=True)
    far = _far_codes(values, counts > 1)
    is_usual = ~np.isin(values, far)
    return far, bool(far) and _are_likely_codes(far, values[is_usual], counts[is_usual])


def _are_likely_codes(far: list[float], usual: np.ndarray, counts: np.ndarray) -> bool:
    """Whether far values are more likely codes than the ends of a scale or of a long tail."""
    if len(usual) > _LEAST_VALUES:
        if any(_is_far(value, usual) for value in far):
            return True
        # Amounts that are mostly near 0 reach far, and are often capped at a value such as 99999.
        if far[0] > usual[-1] > 100 * abs(np.median(np.repeat(usual, counts))):
            return False
    # A low value such as a saturation of 88 is the start of its scale.
    far = [x for x in far if not 0 < x < usual[0] or set(number_name(x)) <= set("9.")]
    is_choice = usual[0] >= 0 and usual[-1] <= 3  # surveys give 7 and 8 to "refused" and the like
    return any(_SURE_CODE.fullmatch(number_name(x)) or (is_choice and x in (7, 8)) for x in far)


def _far_codes(values: np.ndarray, repeats: np.ndarray) -> list[float]:
    """Those at the ends of a column's rising distinct `values` that look like codes for a gap."""

    def codes_at(end: slice) -> int:
        pairs = list(zip(values[end].tolist(), repeats[end], strict=True))
        are_codes = [_NO_ANSWER_CODE.fullmatch(number_name(value)) for value, _ in pairs]
        # Any other number must be much further out, and be repeated.
        is_far = len(values) > _LEAST_VALUES and pairs[0][1] and _is_far(pairs[0][0], values)
        return max(int(is_far), [*map(bool, are_codes), False].index(False))

    if len(values) < 3:
        return []
    low, high = codes_at(slice(_MOST_CODES)), codes_at(slice(None, -_MOST_CODES - 1, -1))
    if not (low or high) or len(usual := values[low : len(values) - high]) < 2:
        return []
    gaps, least = np.diff(values), max(2, (usual[-1] - usual[0]) / 2)
    # Among values that are never negative, -9 stands out however wide their range.
    reach = [2 if values[n - 1] < 0 <= values[n] else least for n in range(low + 1)]
    low = max((n for n in range(1, low + 1) if gaps[n - 1] > reach[n]), default=0)
    high = max((n for n in range(1, high + 1) if gaps[-n] > least), default=0)
    ends = (slice(low), slice(len(values) - high, None))
    return [value for end in ends if repeats[end].any() for value in values[end].tolist()]


def _is_far(end: float, values: np.ndarray) -> bool:
    others = values[values != end]
    return bool(np.abs(others - end).min() > 3 * (others[-1] - others[0]))


def _review_numbers(table: Table, position: int, field: Field) -> None:
    column = table.columns[position]
    if column.zero_padded:
        text = "is read as a number. If it is a code, list the column in data.text."
        table.doubt(position, f"{quoted(column.zero_padded)} {text}")
    if column.labelled is False:
        unknown = list(filter(says_unknown, column.texts))
        text = (
            f"only some values have a label ({listed(unknown or column.texts, 3)}), so all are "
            "read as numbers. List any that mean no answer in data.missing, or the column in "
            "data.text."
        )
        if unknown:
            table.doubt(position, text)
        else:
            table.notice("value labels", position, text)
    if form := _date_form(column.numbers[:1000], field.name):
        text = f"is read as plain numbers, but may hold {form}. If so, write them as in 2024-01-31."
        if form == _SERIAL_DATES:  # which count days as dates do
            table.notice("dates as numbers", position, f"it {text}")
        else:
            table.doubt(position, f"it {text} Or list the column in data.drop.")


def _review_id(table: Table, position: int, target: int, has_classes: bool) -> None:
    """An id that goes with the outcome, as in a sorted file, would pass for a predictor."""
    numbers, name = table.columns[position].numbers, table.names[position]
    if len(numbers) <= _LEAST_VALUES or not all(map(float.is_integer, numbers[:10].tolist())):
        return
    is_id = _ID_NAME.search(name)
    if not is_id and len(set(first := numbers[:1000].tolist())) < len(first):
        return
    distinct, ranks = np.unique(numbers, return_inverse=True)
    # A person's id may have several rows.
    if len(distinct) < (max(_LEAST_VALUES, len(numbers) / 20) if is_id else len(numbers)):
        return
    is_named, counts_up = is_id or _COUNTER_NAME.search(name), (np.diff(distinct) == 1).all()
    # Under any name, it may rise through a file that is sorted by its label.
    is_sorted = has_classes and (counts_up or (np.diff(numbers) > 0).all())
    follows_label = is_sorted and _are_in_runs(table.columns[target].as_names()[1][ranks.argsort()])
    if not (is_named or counts_up or follows_label):
        return
    text = f"it looks like an id, as in {number_name(float(numbers[0]))}, but is used as a number"
    # A column that counts up under any other name may be the time of a trend.
    is_sure = is_named or (has_classes and _FIRST_IDS.fullmatch(number_name(float(distinct[0]))))
    if (is_sure or follows_label) and _go_together(ranks, table.columns[target], has_classes):
        table.doubt(position, f"{text}, and predicts the outcome. List it in data.drop.")
    else:
        table.notice("id", position, f"{text}. If it is an id, list it in data.drop.")


def _are_in_runs(classes: np.ndarray) -> bool:
    """Whether each class's rows come one after another."""
    classes = classes[classes >= 0]
    return bool(np.count_nonzero(np.diff(classes)) < len(np.unique(classes)))


def _go_together(ranks: np.ndarray, outcome: Column, has_classes: bool) -> bool:
    """Kruskal and Wallis's test at about 0.1%, over the classes or the outcome's quarters."""
    groups = outcome.as_names()[1]
    if not has_classes and len(known := outcome.numbers[~np.isnan(outcome.numbers)]):
        cuts = np.quantile(known, [0.25, 0.5, 0.75])
        groups = np.where(groups < 0, -1, np.searchsorted(cuts, outcome.numbers))
    ranks, groups = ranks[groups >= 0], groups[groups >= 0]
    if not len(ranks):
        return False
    sizes, sums = np.bincount(groups), np.bincount(groups, ranks - ranks.mean())
    freedom = np.count_nonzero(sizes) - 1
    limit = freedom + 7 * np.sqrt(2 * freedom)
    return bool(freedom and (sums**2 / sizes.clip(1)).sum() > limit * ranks.var())


def review_labels(
    labels: Collection[str], negative: Collection[object], column: str, remarks: Remarks
) -> None:
    """Doubt labels that seem to say that a row has none. `negative` is `data.negative`."""
    numbers = sorted(float(name) for name in labels if is_number(name))
    words = [name for name in labels if not is_number(spelling_key(name))]
    # Among words, "unknown" may be a class to predict, but it is never a case of the event.
    unknown = filter(says_unknown, words)
    odd = [name for name in unknown if numbers or negative or "label" in name.lower()]
    if len(numbers) > max(1, len(words)):
        odd = [name for name in words if not any(map(str.isdigit, name))]
    usual = [x for x in numbers if not _SURE_CODE.fullmatch(number_name(x)) and x != 255]
    if usual[:2] in ([0, 1], [1, 2]) and set(usual[2:]) <= {7, 8}:  # a survey's "refused"
        usual = usual[:2]
    # -1 and 1, with or without 0, are classes.
    if usual and usual[0] >= 0 and not set(numbers) <= {-1, 0, 1}:
        reach = usual[-1] + max(2, usual[-1] - usual[0]) if len(usual) > 1 else np.inf
        odd += [number_name(x) for x in numbers if x < 0 or x > reach]
    if odd := [name for name in odd if find_value(list(map(str, negative)), name) < 0]:
        text = (
            f"In {quoted(column)}, {listed(odd)} would count as "
            f"{'class 1' if negative else 'a class'}. If that means that a row has no label, set "
            f"'data.missing={{{column}:[{','.join(odd[:12])}]}}'."
        )
        remarks.doubt(column, text)


def _date_form(numbers: np.ndarray, name: str) -> str | None:
    if not len(numbers) or numbers[0] < 10_000:
        return None
    values = numbers[np.isfinite(numbers)]
    if len(values) < _LEAST_VALUES:
        return None
    # From 1927 to 2064 under a telling name, and else from 2000 to 2035.
    low, high = (10_000, 60_000) if _DATE_NAME.search(name) else (36_526, 49_674)
    if low <= values.min() < values.max() <= high:
        return _SERIAL_DATES
    parts = values // 10_000, values // 100 % 100, values % 100
    limits = zip(parts, (1900, 1, 1), (2099, 12, 31), strict=True)
    fits = all(least <= part.min() and part.max() <= most for part, least, most in limits)
    return "dates such as 20240131" if fits else None


def review_new_numbers(table: Table, positions: list[int], layout: TableLayout) -> None:
    """Doubt a new file that seems to write a numeric column in another way than training."""
    for field, position in zip(layout.fields, positions, strict=True):
        if field.role != "number":
            continue
        column = table.columns[position]
        values = column.numbers[~np.isnan(column.numbers)]
        if field.time and not column.time and len(values):
            raise InputError(
                f"{table.cell(int(np.argmax(~np.isnan(column.numbers))), position)}: this is a "
                f"number, but training had {field.time}s. Write it as in "
                f"{'2024-01-31' if field.time == 'date' else '13:45'}."
            )
        _review_signs(table, position)
        if len(values) > _LEAST_VALUES and not field.time and (codes := sure_codes(values)):
            # Training's mean shows whether it had them too.
            usual = values[~np.isin(values, codes)]
            if abs(usual.mean() - field.fill) < abs(values.mean() - field.fill):
                doubt_codes(table, position, codes)
                continue
        if not field.time and _is_other_level(values, field.fill):
            text = (
                f"it has a mean of {values.mean():.4g}, but training had {field.fill:.4g}. If it "
                "is written in another way, use data.recode, or scale in data.by_site."
            )
            table.doubt(position, text)


def _is_other_level(values: np.ndarray, mean: float) -> bool:
    if len(values) < _LEAST_VALUES or values.min() <= mean <= values.max():
        return False
    for low, other in ((0, 1), (1, 0)):  # coded 0/1 here and 1/2 in training, or the reverse
        if (values.min(), values.max()) == (low, low + 1) and other < mean < other + 1:
            return bool((values % 1 == 0).all())
    if np.isin(values, (0, 1)).all():
        return False
    less, more = sorted((abs(values.mean()), abs(mean)))
    return more > 8 * less
