"""How sites agree on an outcome that is a number, and on the model that a fit starts from."""

import numpy as np

from torch_hiso.agreement.holdout import hold_out
from torch_hiso.agreement.outcome.labels import Labelling, Split
from torch_hiso.agreement.sharing import Meeting
from torch_hiso.families.family import Baseline, Family
from torch_hiso.families.response import Response
from torch_hiso.features.labels import LabelCode
from torch_hiso.messages.catalogue import HOLDERS, LABEL_COUNTS, OUTCOME_SUMS
from torch_hiso.settings.data import Classes
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import listed


class OutcomeAgreement:
    """Takes the place of `LabelAgreement`, and names no value. `sites` have NaN for no outcome."""

    def __init__(
        self, sites: list[Response], family: Family, what: str, rules: Classes, meeting: Meeting
    ) -> None:
        self._sites, self._family, self._what = sites, family, what
        self._rules, self._meeting = rules, meeting
        self._known = [np.flatnonzero(~np.isnan(site.values)) for site in sites]
        rows = list(map(len, self._known))
        self._holders = meeting.total(HOLDERS, ([int(n > 0)] for n in rows), "", (), rows[0])

    def split(self, seed: int) -> list[Split]:
        meeting, splits, terms = self._meeting, [], []
        meeting.outbox.guard.check_holders(int(self._holders().sum[0]), meeting.remarks)
        for site, known in zip(self._sites, self._known, strict=True):
            kinds = self._family.kinds(site.values[known])
            held = hold_out(kinds, self._rules.test_fraction, seed)
            splits.append(Split(known[~held], known[held]))
            lacking = len(site.values) - len(known)
            terms.append([(~held).sum(), held.sum(), lacking, kinds[~held].sum()])
        train, test, _, above_zero = map(int, terms[0])
        supports = [
            ("the outcome's mean", train),
            ("the outcomes above 0", above_zero),
            ("the scores of the held-out rows", test),
        ]
        self._counts = meeting.total(LABEL_COUNTS, terms, f"{train:,} rows", supports, train)
        trained = (site[split.train] for site, split in zip(self._sites, splits, strict=True))
        self._sums = meeting.total(
            OUTCOME_SUMS, map(self._family.baseline_sums, trained), self._what
        )
        return splits

    def finish(self) -> Labelling:
        meeting, negative = self._meeting, tuple(map(str, self._rules.negative))
        train, held_out, lacking, above_zero = self._counts().sum.tolist()
        if not train:
            raise InputError(f"No row has an {self._what}. Check the rows, and check data.target.")
        if negative and above_zero == train and not meeting.outbox.is_rehearsal:
            raise InputError(
                f"data.negative lists {listed(negative)}, but no training row has that as its "
                f"{self._what}. Correct the list."
            )
        meeting.remarks.facts += [
            f"rows: {train:,} to train on"
            + (f", {meeting.shown(held_out)} held out" if held_out else "")
            + (f", {meeting.shown(lacking)} without an outcome left out" if lacking else ""),
            f"{self._what}: family {self._family.name}"
            + (f", above 0 in {meeting.shown(above_zero)} rows" if above_zero else ""),
        ]
        baseline, values = Baseline(), [site.values for site in self._sites]
        if not meeting.outbox.is_rehearsal:  # a site may have no event of its own
            baseline = self._family.baseline(self._sums().sum, self._what)
        return Labelling(LabelCode((), negative), values, np.array([train]), held_out, baseline)
