"""Every message that a site can send. The policy, the dry run, the audit and the docs read this.

Raise the journal's `FORMAT_VERSION` with any change to what is sent, or to its order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

from torch_hiso.base.settings.job import JobSettings


class Width(NamedTuple):
    """Signed fixed point: `limbs` words of `bits` each, with `fraction` bits after the point."""

    bits: int
    limbs: int
    fraction: int

    @property
    def masked_bytes(self) -> int:
        return self.bits * self.limbs // 8

    @property
    def total_type(self) -> str:
        """NumPy's name for the type in which a finished total travels."""
        return f"<i{self.bits // 8}" if self.limbs == 1 else "<f8"


# Each site gives 0 or 1, so the total counts sites and never people.
FLAGS = Width(16, 1, 0)
WHOLE = Width(32, 1, 0)
# Up to 4e28, and with every bit of a float64 from 1e-13 on.
REAL = Width(32, 6, 96)
# For the squares of columns that have not been scaled yet.
WIDE = Width(32, 12, 192)


class Route(Enum):
    # To all sites, sharing a trip with the other messages that are waiting.
    ALL = "all"
    # A total that goes up the tree and down again, at once.
    TREE = "tree"
    # A total that only the tree's root gets, or a value that only the root reveals.
    ROOT = "root"
    NEIGHBOURS = "neighbours"


@dataclass(frozen=True)
class Plan:
    """A study, as far as it decides what is sent. Some solvers `exchange` their own points."""

    job: JobSettings
    disclose: frozenset[str]
    exchanges: bool


@dataclass(frozen=True)
class Declaration:
    """One kind of message.

    Attributes:
        name: how the audit calls it.
        stage: "set-up", "checks", "training", "stopping", "scores" or "closing".
        what: what its numbers mean, in words for a data officer.
        width: for a masked total, its fixed point. None for a value that is revealed.
        route: how it travels.
        applies: whether a study may send it. A site refuses to send one that does not apply.
    """

    name: str
    stage: str
    what: str
    width: Width | None = None
    route: Route = Route.ALL
    applies: Callable[[Plan], bool] = lambda plan: True

    @property
    def audience(self) -> str:
        if self.width:
            return "masked total" if self.route != Route.ROOT else "masked total, at the root"
        names = {Route.ROOT: "revealed by the root", Route.NEIGHBOURS: "revealed to neighbours"}
        return names.get(self.route, "revealed to all")


@dataclass(frozen=True)
class Message:
    """What the sites of this process have to send under a declaration.

    Attributes:
        terms: one for each of those sites: an array for a total, or a JSON value to reveal. The
            terms of a total may also come added up as one, or over a network as `Summands`.
        detail: the first site's term in words, with the columns' names.
        supports: each part of that term that describes some of its rows, and how many those are.
        rows: how many rows that site would train on, if this message settles it.
    """

    declared: Declaration
    terms: Any
    detail: str = ""
    supports: Sequence[tuple[str, int]] = ()
    rows: int = 0


CATALOGUE: dict[str, Declaration] = {}


def _declare(name: str, stage: str, what: str, *how: Any, **more: Any) -> Declaration:
    CATALOGUE[name] = Declaration(name, stage, what, *how, **more)
    return CATALOGUE[name]


def _is_unpenalised(plan: Plan) -> bool:
    return plan.job.model.l2 == 0


def _has_classes(plan: Plan) -> bool:
    return plan.job.model.family == "logistic"


def _may_have_shares(plan: Plan) -> bool:
    return _has_classes(plan) and plan.job.data.columns.weights is not None


def _may_have_numbers(plan: Plan) -> bool:
    return not _has_classes(plan) or _may_have_shares(plan)


def _may_be_robust(plan: Plan) -> bool:
    model, columns = plan.job.model, plan.job.data.columns
    if model.errors or not model.inference:
        return model.errors == "robust"
    may_be_sampled = columns.weight_kind == "sampling" or (
        columns.weights is not None and columns.weight_kind is None
    )
    has_counts = model.family in ("poisson", "binomial") or _may_have_shares(plan)
    return may_be_sampled or has_counts or columns.cluster is not None


def _has_folds(plan: Plan) -> bool:
    return plan.job.model.l2 == "cv"


def _has_intercepts(plan: Plan) -> bool:
    return plan.job.model.site_intercepts


def _is_lazy(plan: Plan) -> bool:
    return plan.job.solver.name == "lazy_newton"


def _has_metric(plan: Plan) -> bool:
    name, given = plan.job.solver.name, plan.job.solver.arguments
    if name != "dhiso" or given["form"] != "semi_implicit":
        return False
    return given["metric"] == "start" or (given["metric"] == "auto" and not given["consensus_gain"])


def _discloses(what: str) -> Callable[[Plan], bool]:
    return lambda plan: what in plan.disclose


KEYS = _declare("keys", "set-up", "a public key for the masks, and the policy's two least counts")
KEYS_SEEN = _declare(
    "keys_seen", "set-up", "a signature of all the keys, so that none is an old one"
)
FILE_FORMAT = _declare("file_format", "set-up", "the file's format")
COLUMN_NAMES = _declare(
    "column_names", "set-up", "the names of all columns, even unused ones, and SPSS's weight column"
)
LARGEST_INDEX = _declare("largest_index", "set-up", "a LIBSVM file's or an array's largest index")
LABELS = _declare(
    "labels",
    "set-up",
    "the names of the labels, unless data.negative merges them",
    applies=lambda plan: _has_classes(plan) and not plan.job.data.classes.negative,
)
CATEGORIES = _declare("categories", "set-up", "the names of each text column's categories")
HOLDERS = _declare(
    "holders", "set-up", "how many sites hold rows, and each label of data.negative", FLAGS
)
SHARES = _declare(
    "shares",
    "set-up",
    "how many sites have outcomes between 0 and 1, and how many have any that are no shares",
    FLAGS,
    applies=_may_have_shares,
)
LABEL_COUNTS = _declare(
    "label_counts", "set-up", "the rows of each class, or with an outcome above 0", WHOLE
)
OUTCOME_SUMS = _declare(
    "outcome_sums",
    "set-up",
    "the sums of the outcome and its square or likelihood, of the weights and of the exposure",
    WIDE,
    applies=_may_have_numbers,
)
CELL_KINDS = _declare(
    "cell_kinds", "set-up", "how many cells are numbers, words or dates, and how varied", WHOLE
)
SKETCHES = _declare(
    "sketches",
    "set-up",
    "hashes of a doubtful column's values, to count them, if each has enough rows to be named",
    FLAGS,
)
COMPLETE_ROWS = _declare(
    "complete_rows",
    "set-up",
    "the complete rows, and each column's filled cells",
    WHOLE,
    applies=lambda plan: bool(plan.job.data.columns.complete_rows),
)
CODINGS = _declare("codings", "set-up", "which columns have decimal commas, or two values", FLAGS)
COLUMN_SUMS = _declare("column_sums", "set-up", "each numeric column's count and sum", WIDE)
COLUMN_SQUARES = _declare("column_squares", "set-up", "each numeric column's variance", WIDE)
CATEGORY_COUNTS = _declare("category_counts", "set-up", "the rows of each category", WHOLE)
DECLARERS = _declare("declarers", "set-up", "which columns have declared categories", FLAGS)
DECLARED_ORDER = _declare(
    "declared_order", "set-up", "which of two revealed names a file declares first", FLAGS
)
SPREADS = _declare(
    "spreads",
    "set-up",
    "the order of magnitude of each term, weight or column that the study makes or changes, and "
    "how many sites have events, or cases after a filter",
    FLAGS,
)
CELL_COUNTS = _declare(
    "cell_counts",
    "set-up",
    "the people in each part of a formula's terms and in each fold, up to the policy's count",
    WHOLE,
)
FORMULA_MOMENTS = _declare(
    "formula_moments", "set-up", "the mean and variance of each of the formula's columns", WIDE
)
KNOT_COUNTS = _declare(
    "knot_counts", "set-up", "the rows up to each limit, in the search for a spline's knots", WHOLE
)

WEIGHTS = _declare(
    "weights",
    "checks",
    "if rows have weights: their number and sum, and how many sites have any that is not whole",
    REAL,
)
OFFSETS = _declare(
    "offsets",
    "checks",
    "if rows have offsets: their sum, and the rows' weight",
    REAL,
    applies=_has_classes,
)
IDLE_SITES = _declare(
    "idle_sites",
    "checks",
    "how many sites have the same outcome in all their rows, and so get no intercept",
    FLAGS,
    applies=_has_intercepts,
)
FOLD_CLASSES = _declare(
    "fold_classes", "checks", "which classes each fold has", FLAGS, applies=_has_folds
)
GRAM = _declare(
    "products",
    "checks",
    "the features' sums and pairwise products, to find collinear ones",
    REAL,
    Route.TREE,
    _is_unpenalised,
)
SOLVER_SUMS = _declare(
    "solver_sums",
    "training",
    "the solver's sums",
    REAL,
    Route.TREE,
    lambda plan: not _is_lazy(plan) or bool(plan.job.solver.fallback),
)
SOLVER_METRIC = _declare(
    "solver_metric",
    "training",
    "once in each fit, the Hessian at the start, which holds the features' pairwise products",
    REAL,
    Route.TREE,
    _has_metric,
)
NEWTON_SUMS = _declare(
    "newton_sums",
    "training",
    "the cost, the gradient and at times the Hessian; at first also at each site's own rough fit",
    REAL,
    Route.ROOT,
    _is_lazy,
)
NEXT_MODEL = _declare(
    "next_model", "training", "the model to try next", route=Route.ROOT, applies=_is_lazy
)
SOLVER_POINTS = _declare(
    "solver_points",
    "training",
    "this site's own weights and curvature at each step, from which its own gradients follow",
    route=Route.NEIGHBOURS,
    applies=lambda plan: plan.exchanges,
)
SOLVER_SCALE = _declare(
    "solver_scale",
    "training",
    "this site's largest curvature, if the solver takes its step size from that",
    applies=lambda plan: plan.exchanges,
)
FOLD_LOSSES = _declare(
    "fold_losses", "training", "each fold's held-out loss", REAL, Route.TREE, _has_folds
)
DERIVATIVES = _declare(
    "derivatives",
    "training",
    "the final cost, gradient and Hessian, for standard errors or to find separation",
    REAL,
    Route.TREE,
    _is_unpenalised,
)
SANDWICH = _declare(
    "sandwich",
    "training",
    "the products of each row's or cluster's gradient, and the number of clusters",
    REAL,
    Route.TREE,
    _may_be_robust,
)

VERDICT = _declare(
    "verdict", "stopping", "the model or the step to check, and whether to stop", route=Route.ROOT
)
STOPPING_SUMS = _declare(
    "stopping_sums",
    "stopping",
    "the features' sums and squares, the untrained cost, the cost, gradient and at times Hessian "
    "at that model, and whether a step moves any row far",
    REAL,
    Route.ROOT,
)

TALLIES = _declare(
    "tallies",
    "scores",
    "right answers, loss and calibration, in merged bins",
    REAL,
    applies=_has_classes,
)
SAFE_CELLS = _declare("safe_cells", "scores", "which bins and cells have enough rows", FLAGS)
SCORE_COUNTS = _declare(
    "score_counts",
    "scores",
    "the rows in those cells of the confusion table and the ROC",
    WHOLE,
    applies=_has_classes,
)
SCORE_WEIGHTS = _declare(
    "score_weights",
    "scores",
    "if rows have weights: their sums in those cells of the confusion table and the ROC",
    REAL,
    applies=_has_classes,
)
OUTCOME_SCORES = _declare(
    "outcome_scores",
    "scores",
    "sums of errors or ordered pairs, and expected and observed outcomes in merged bins",
    WIDE,
    applies=_may_have_numbers,
)
TABLE_ONE = _declare(
    "table_one", "scores", "each variable's count, sum and squares by outcome, in those cells", REAL
)
MEAN_INTERCEPT = _declare(
    "mean_intercept", "scores", "the mean of the sites' intercepts", REAL, applies=_has_intercepts
)
OWN_ROWS = _declare(
    "own_rows", "scores", "this site's training and test rows", applies=_discloses("rows")
)
OWN_SCORES = _declare(
    "own_scores", "scores", "this site's scores, such as its AUC", applies=_discloses("scores")
)
OWN_INTERCEPT = _declare(
    "own_intercept",
    "scores",
    "this site's intercept and its standard error",
    applies=lambda plan: _has_intercepts(plan) and "intercept" in plan.disclose,
)
BYTES_SENT = _declare("bytes_sent", "closing", "the bytes that stopping took", REAL)
FINISHED = _declare("finished", "closing", "that each site has written its files", FLAGS)

# What `SOLVER_SUMS` holds.
SUMS_OF_SOLVERS = {
    "dhiso_qn": (
        "cost, gradient and Hessian diagonal; and two that are not linear in the rows, the inverse "
        "Hessian times a common vector and, once, its pivots to a factor of two"
    ),
    "dhiso": (
        "or less often, the logarithm of the Hessian's determinant; with l2=cv also each fit's "
        "first gradient and last point"
    ),
    "tree_lbfgs": "cost and gradient",
    "tree_newton": "cost, gradient and Hessian",
}
