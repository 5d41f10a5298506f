"""How sites agree on the classes, and which of their rows they train on."""

from dataclasses import dataclass, field, replace

import numpy as np

from torch_hiso.agreement.declared_order import OrderAgreement
from torch_hiso.agreement.holdout import hold_out
from torch_hiso.agreement.mismatches import compare_values
from torch_hiso.agreement.outcome.label_code import (
    FEW_CLASSES,
    check_discrete,
    gap_labels,
    learn_code,
    refuse_twins,
)
from torch_hiso.agreement.sharing import Meeting, pool, union
from torch_hiso.families.family import Baseline
from torch_hiso.features.labels import LabelCode
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.raw_labels import NO_LABEL, RawLabels
from torch_hiso.files.cells.spelling import group_spellings, spelling_key, value_name
from torch_hiso.messages.catalogue import HOLDERS, LABEL_COUNTS, LABELS
from torch_hiso.messages.declaration import Message
from torch_hiso.settings.data import Classes
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import listed, quoted
from torch_hiso.support.small_counts import shown_parts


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
    baseline: Baseline = field(default_factory=Baseline)


class LabelAgreement:
    """It takes two trips, which other steps share: call `split`, and then `finish`.

    A private site that has `data.negative` merges its labels first, and names none of them. `what`
    is how messages call the label.
    """

    def __init__(self, sites: list[RawLabels], what: str, rules: Classes, meeting: Meeting) -> None:
        self._raw, self._what, self._rules, self._meeting = sites, what, rules, meeting
        outbox, counts = meeting.outbox, [site.counts() for site in sites]
        self._is_merged = outbox.is_private and bool(rules.negative)
        for own in counts:
            # Checked before sharing too, so that a column chosen by mistake stays at its site.
            if len(own) > FEW_CLASSES * (1 if outbox.is_private else 5):
                check_discrete(own, what, rules, whole=False)
        rows = [sum(own.values()) for own in counts]
        self._holders = meeting.total(HOLDERS, ([int(n > 0)] for n in rows), "", (), rows[0])
        if not self._is_merged:
            supports = [(f"the label {quoted(name)}", n) for name, n in counts[0].items()]
            message = Message(LABELS, list(map(list, counts)), listed(counts[0]), supports)
            self._names_by_site = outbox.reveal(message)
            self._order = OrderAgreement([[site.order] for site in sites], meeting)

    def split(self, seed: int) -> list[Split]:
        meeting, rules = self._meeting, self._rules
        meeting.outbox.guard.check_holders(int(self._holders().sum[0]), meeting.remarks)
        if self._is_merged:
            gaps = gap_labels([*self._raw[0].names, *map(value_name, rules.negative)], rules)
            self._names, self._held = ["0", "1"], []
        else:
            gaps = gap_labels(union(self._names_by_site()), rules)
            self._held = [[n for n in own if n not in gaps] for own in self._names_by_site()]
            self._names = union(self._held)
            self._order.post([self._names], rules.spellings)
        known = [site.renamed([n * (n not in gaps) for n in site.names]) for site in self._raw]
        splits = [_split(site, rules, seed) for site in known]
        self._sites, signs = self._merged(known[0]) if self._is_merged else (known, [])

        place, terms = {name: index for index, name in enumerate(self._names)}, []
        for site, split in zip(self._sites, splits, strict=True):
            codes = site.recode([place[name] for name in site.names])
            parts = codes[codes >= 0], codes[split.train]
            tallies = [np.bincount(part, minlength=len(place)) for part in parts]
            terms.append(np.concatenate([*tallies, [len(codes), *signs]]))
        trained = dict(zip(self._names, terms[0][len(place) :].tolist(), strict=False))
        supports = [
            (f"the class {quoted(group[0])} in training", sum(trained[name] for name in group))
            for group in group_spellings(trained, rules.spellings)
        ]
        supports.append(("the scores of the held-out rows", len(splits[0].test)))
        detail = listed(trained, 12, lambda name: f"{quoted(name)}: {trained[name]:,}")
        about = detail, supports, len(splits[0].train)
        self._counts = meeting.total(LABEL_COUNTS, terms, *about)
        return splits

    def _merged(self, site: RawLabels) -> tuple[list[RawLabels], list[int]]:
        """The site's labels as 0 and 1. Then whether it has several labels but no negative one,
        and whether it has each of those.
        """
        policy, negative = self._rules.spellings, self._rules.negative
        wanted = [{spelling_key(n, policy) for n in (str(x), value_name(x))} for x in negative]
        keys = [spelling_key(name, policy) for name in site.names]
        spelt = group_spellings(dict.fromkeys([*site.names, *map(value_name, negative)], 1), policy)
        refuse_twins([group[0] for group in spelt], self._rules)
        found = [int(not each.isdisjoint(keys)) for each in wanted]
        merged = site.renamed(["0" if any(key in each for each in wanted) else "1" for key in keys])
        others = [
            n for n, key in zip(site.names, keys, strict=True) if not any(key in w for w in wanted)
        ]
        words = [name for name in others if not is_number(name)]
        if words and (len(others) > 1 or is_number(value_name(negative[0]))):
            self._meeting.remarks.notices.append(
                f"At this site, each of the labels {listed(words)} counts as class 1. If one means "
                "that the label is unknown, list it in data.missing."
            )
        self._is_stray = len(set(keys)) > 1 and not any(found)
        return [merged], [int(self._is_stray), *found]

    def finish(self) -> Labelling:
        meeting, total, size = self._meeting, self._counts(), len(self._names)
        labelled, trained, (rows, *signs) = np.split(total.sum, [size, 2 * size])
        if self._is_merged:
            code, class_of = self._merged_code(labelled, *signs), int
        else:
            code = self._learned_code(meeting.counts_by_site(self._names, self._held, total))
            class_of = code.class_of  # type: ignore[assignment]
        class_counts = np.zeros(len(code.classes), np.int64)
        np.add.at(class_counts, list(map(class_of, self._names)), trained)
        held_out, unlabelled = int(labelled.sum() - trained.sum()), rows - labelled.sum()
        meeting.remarks.facts += [
            f"rows: {class_counts.sum():,} to train on"
            + (f", {meeting.shown(held_out)} held out" if held_out else "")
            + (f", {meeting.shown(unlabelled)} without a label left out" if unlabelled else ""),
            f"{self._what}: {_describe(code, shown_parts(class_counts, meeting.outbox.least))}",
        ]
        if self._rules.test_fraction and not held_out:
            text = "No row was held out, as each class keeps one row to train on."
            meeting.remarks.notices.append(text)
        classes = [site.recode(list(map(class_of, site.names))) for site in self._sites]
        return Labelling(code, classes, class_counts, held_out)

    def _merged_code(self, counts: np.ndarray, strays: int, *holders: int) -> LabelCode:
        negative = sorted(set(map(value_name, self._rules.negative)))
        if not self._meeting.outbox.is_rehearsal:
            for label, sites in zip(self._rules.negative, holders, strict=True):
                if not sites:
                    raise InputError(
                        f"data.negative lists {quoted(label)}, but no row has that label. Each "
                        "site can list its own labels with torch_hiso.train data=file."
                    )
            if not counts[1]:
                raise InputError("data.negative lists every label. List fewer.")
        if strays:
            where = "this site" if self._is_stray else "another site"
            text = (
                f"At {where}, the {self._what} has several values but none of data.negative, so "
                "all its rows are of class 1. If it has other codes, match them with data.recode."
            )
            self._meeting.remarks.warning("values", f"the {self._what}", text)
        return LabelCode(tuple(negative), tuple(negative))

    def _learned_code(self, by_site: list[dict[str, int]]) -> LabelCode:
        meeting, rules, pooled = self._meeting, self._rules, pool(by_site)
        remarks, least = meeting.remarks, meeting.outbox.least
        # A site may have only one of the study's classes.
        lacking = 2 - len(group_spellings(pooled, rules.spellings))
        stand_ins = {f"other label {n}": 1 for n in range(lacking * meeting.outbox.is_rehearsal)}
        code = learn_code(pool([pooled, stand_ins]), self._what, rules, remarks)
        # Whatever a file declares, 1 and True are the event.
        if not (code.negative or all(is_number(spelling_key(name)) for name in code.seen)):
            code = replace(
                code, seen=self._order.in_order(0, code.seen, self._what, "data.negative")
            )
        # Sites that each have both classes of data.negative were matched by it.
        if not (code.negative and all(len(set(map(code.class_of, s))) == 2 for s in by_site if s)):
            compare_values(self._what, by_site, meeting.site_names, rules.spellings, remarks)
        words = [name for name in code.seen if not is_number(name)]
        if 0 < len(words) < len(code.seen):
            remarks.notices.append(
                f"Among numeric labels, each of {listed(words)} is a class too. If one means that "
                "the label is unknown, list it in data.missing."
            )
        sizes = pool({code.seen[code.vocabulary.find(name)]: n} for name, n in pooled.items())
        lone = [name for name in code.seen if 0 < sizes[name] < max(2, least)]
        if lone and pooled.total() > 5 * len(code.seen):
            few = f"Fewer than {least} rows have" if least > 1 else "Only one row has"
            remarks.notices.append(f"{few} each of the labels {listed(lone)}. Are they typos?")
        return code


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
            f"class {index} is {names} ({count} row{'s' * (count != '1')})"
            for index, (names, count) in enumerate(
                zip([listed(code.negative), others or "every other label"], counts, strict=True)
            )
        )
    shown = zip(code.seen[:12], counts, strict=False)
    classes = ", ".join(f"{quoted(name)} ({count})" for name, count in shown)
    if len(code.seen) == 2:
        return f"2 classes, {classes}; the odds are those of {quoted(code.seen[1])}"
    return f"{len(code.seen):,} classes, {classes}{', ...' if len(code.seen) > 12 else ''}"
