"""What a site would send and to whom, for a data officer to approve. Nothing is sent."""

import json
import textwrap

from torch_hiso.agreement.sharing import Summaries
from torch_hiso.settings.job import JobSettings
from torch_hiso.sites.membership import Membership
from torch_hiso.sites.rehearsal import Rehearsal, rehearse
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import counted

_IN_TRAINING = {
    "dhiso_qn": "the cost, its gradient, the Hessian's diagonal, and the inverse Hessian times a "
    "common vector, each added to the sums of the sites below this one in the tree",
    "dhiso_adaptive": "this site's current weights, its Hessian's diagonal, and the directions in "
    "which its Hessian differs most from what it has sent so far",
    "tree_newton": "the cost, its gradient and its whole Hessian, each added to the sums of the "
    "sites below this one in the tree",
}
_OTHER_SOLVERS = "weights and gradients and, under nrc and nrc_robust, whole Hessians"


def dry_run(member: Membership) -> None:
    rehearsal = rehearse(member)
    sections = {
        "Links": _links(member),
        "Set-up: summaries, which reach every site of the study": _summaries(rehearsal),
        "Training and after: numbers, which go to neighbours": _numbers(member.settings.job),
    }
    print(f"Dry run of {member.site.name}. Nothing is sent, and no port is opened.")
    for title, items in sections.items():
        print(f"\n{title}")
        for item in items:
            first, *rest = item.split("\n")
            print(textwrap.fill(first, 100, initial_indent="- ", subsequent_indent="  "))
            print("".join(f"    {line}\n" for line in rest), end="")
    print()
    if refusal := rehearsal.refusal(member):
        raise refusal
    if rehearsal.fault:
        raise InputError(f"With this site's rows alone, set-up stops: {rehearsal.fault}")
    rules = ", ".join(f"policy.{key}={value}" for key, value in vars(member.site.policy).items())
    print(f"The policy allows this: {rules}.")
    print("The real run checks it again, since other sites may add categories or change a type.")


def _links(member: Membership) -> list[str]:
    study, name, listen = member.study, member.site.name, member.listen
    lines = [f"It listens on port {listen.port}." if listen else "It opens no port."]
    for peer in study.neighbours(name):
        address = study.sites[peer].address
        how = f"dials {peer} at {address}" if study.dials(name, peer) else f"is dialled by {peer}"
        fingerprint = member.certificates[peer].fingerprint
        lines.append(f"It {how}, whose certificate must have the fingerprint\n{fingerprint}")
    return [*lines, "Each link starts with the version of torch-hiso and the study's terms."]


def _summaries(rehearsal: Rehearsal) -> list[str]:
    return [
        *(_summary(each) for each in rehearsal.summaries if each[0]),
        "The number of training rows, the sum of the squares of all features, a checksum of the "
        "agreed columns, and which forms of curvature fit in memory.",
    ]


def _summary(summary: Summaries) -> str:
    """As it is sent, and then in words each part that the policy counts."""
    sent = json.dumps(summary[0], ensure_ascii=False)
    parts = [f"{counted(n, 'row')} behind {what}" for what, n in summary.supports(summary[0]) if n]
    return "\n".join([f"{summary.title}:", sent, *parts])


def _numbers(job: JobSettings) -> list[str]:
    model, solver = job.model, job.solver.name
    lines = [
        f"At each step of {solver}: {_IN_TRAINING.get(solver, _OTHER_SOLVERS)}.",
        "To decide when to stop: each feature's sum, the cost and its gradient at a common point, "
        "the distance of this site's weights from that point and, with l2=0 or if the gradient "
        "stops falling, the Hessian.",
    ]
    if model.site_intercepts or model.l2 == "cv":
        lines.append("The number of training rows in each class and each fold.")
    if model.l2 == "cv":
        lines.append("The same again for each fold and penalty, and each fold's held-out loss.")
    if model.l2 == 0:
        lines.append("The sums of the products of each pair of features (the Gram matrix).")
    if model.inference:
        lines.append("For the standard errors: the Hessian at the final model.")
    return [
        *lines,
        "Scores, which reach every site: this site's counts of right and wrong answers, its log "
        "loss, its AUC and its calibration. Its counts of rows by class in 1,000 bins of log odds "
        "are added to those of the other sites.",
        "The time that training took, and how many bytes this site sent.",
    ]
