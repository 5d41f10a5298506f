"""The rivals by what they send, and the few of them that a readable figure has room for."""

from collections.abc import Sequence

from comparing.curves import Curve

FAMILIES = {
    "tree": ("tree_newton", "tree_lbfgs"),
    "sends Hessians": ("nrc", "nrc_robust"),
    "local Hessians": ("admm", "dqm", "network_dane", "network_giant", "network_newton"),
    "first order": ("opapc", "nids", "gradient_tracking", "dgd_kia", "dgd_sign"),
    "mini-batches": ("dsgd", "fedavg", "choco"),
}
_READABLE = 8


def family_of(label: str) -> str | None:
    """None for our solvers and a user's own. A label may carry settings, as `admm:penalty=1`."""
    name = label.split(":")[0]
    return next((family for family, names in FAMILIES.items() if name in names), None)


def worth_drawing(curves: dict[str, Curve]) -> list[str]:
    """All of a few. Of many: those of no family, and each family's best in rounds and in bytes."""
    if len(curves) <= _READABLE:
        return list(curves)
    kept = {label for label in curves if family_of(label) is None}
    for family in FAMILIES:
        members = [label for label in curves if family_of(label) == family]
        kept.update(_best(curves, members))
    return [label for label in curves if label in kept]


def _best(curves: dict[str, Curve], labels: Sequence[str]) -> list[str]:
    if arrived := [label for label in labels if curves[label].outcome == "arrived"]:
        return [
            min(arrived, key=lambda label: curves[label].rounds[-1]),
            min(arrived, key=lambda label: curves[label].bytes_sent[-1]),
        ]
    running = [label for label in labels if curves[label].outcome != "diverged"]
    return sorted(running, key=lambda label: curves[label].error)[:1]
