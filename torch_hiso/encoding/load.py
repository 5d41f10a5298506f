"""From the `data` keys to encoded rows. One file is one site, so all rows take one path."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from torch_hiso.base.blocks import Features
from torch_hiso.base.hardware import CPU, require_memory
from torch_hiso.base.remarks import Remarks, quoted
from torch_hiso.base.settings.data import ColumnRoles, Dialect, Edits, Options, Site
from torch_hiso.base.small_counts import DEFAULT_MIN_COUNT
from torch_hiso.encoding.agreement.columns import Columns, agree_columns, reveal_headers
from torch_hiso.encoding.agreement.events import with_outcomes
from torch_hiso.encoding.agreement.fields import LearnedFields, agree_fields, describe_fields
from torch_hiso.encoding.agreement.formula import agree_formula
from torch_hiso.encoding.agreement.outcomes import (
    Labelling,
    Split,
    Splitting,
    check_holders,
    split_classes,
    split_numbers,
)
from torch_hiso.encoding.agreement.roles import SiteTable, agree_roles, keep_complete_rows
from torch_hiso.encoding.agreement.setup import Screening, Setup, pooled_moments
from torch_hiso.encoding.agreement.site_rules import SiteRules
from torch_hiso.encoding.builtin import load_builtin
from torch_hiso.encoding.dataset import Dataset, Rows
from torch_hiso.encoding.features.columns import (
    LIBSVM_LABEL,
    Finder,
    libsvm_column,
    recode_labels,
    renamed,
)
from torch_hiso.encoding.features.layout import Encoding, Field, IndexLayout, Scaling, TableLayout
from torch_hiso.encoding.features.moments import matrix_moments
from torch_hiso.encoding.features.new_files import (
    encode_indexed,
    encode_table,
    hint_from,
    locate_fields,
)
from torch_hiso.encoding.features.review import review_cells, review_marks
from torch_hiso.encoding.features.row_roles import (
    Roles,
    label_numbers,
    read_outcomes,
    read_roles,
    response_of,
)
from torch_hiso.encoding.features.table_features import table_features
from torch_hiso.encoding.formulas.parsing import WrittenFormula, blamed_on, parse_formula
from torch_hiso.encoding.row_choice import (
    describe_choice,
    doubt_unmet,
    hint_of,
    require_table,
    rows_by_site,
    rows_where,
)
from torch_hiso.encoding.table_one import Descriptives, describe
from torch_hiso.errors import DoubtError, InputError
from torch_hiso.exchange.catalogue import FILE_FORMAT, LARGEST_INDEX, SHARES
from torch_hiso.exchange.steps import Exchange, Steps, known, reveal, together, total
from torch_hiso.files.cells.raw_table import RawTable
from torch_hiso.files.cells.table import Table, read_cells
from torch_hiso.files.dialects.slabs import release_slabs
from torch_hiso.files.formats import (
    ARRAYS,
    DataFile,
    kind_of,
    read_file,
    refuse_unused_keys,
    refuse_unused_site_keys,
)
from torch_hiso.files.readers.arrays import ArrayFile
from torch_hiso.files.readers.libsvm import IndexedFile
from torch_hiso.files.source import Hint, Source
from torch_hiso.models.families.binomial import BINOMIAL, may_be_grouped, share_flags
from torch_hiso.models.families.family import Family
from torch_hiso.models.families.logistic import LOGISTIC

_TEST_FILE_SITE = -1
_MOST_FILES_LISTED = 10
# A feature's name and its line of coefficients.csv, whatever the solver needs besides.
_BYTES_A_FEATURE = 300


def load_sites(paths: dict[int, str], seed: int, family: Family, setup: Setup) -> Steps[Dataset]:
    """Load the files of this process's sites. `paths` maps each site's number to its file."""
    return _Loader(paths, seed, family, setup).load()


class _Loader:
    # These are learned by either of the two `_learn` methods.
    _labelling: Labelling
    _splits: list[Split]
    _encoders: list[Callable[[np.ndarray], Features]]  # for each site here, rows to raw features

    def __init__(self, paths: dict[int, str], seed: int, family: Family, setup: Setup) -> None:
        self._paths, self._seed, self._family, self._setup = paths, seed, family, setup
        self._options, self._remarks = setup.options, setup.remarks
        self._names = [setup.exchange.site_names[site] for site in paths]  # of the sites here
        self._formats: set[str] = set()
        self._columns: list[str] = []
        self._test: DataFile | None = None
        self._filled_cells = 0
        self._gapped_text: tuple[str, ...] = ()
        self._descriptives: Descriptives | None = None
        self._roles: list[Roles] = [{} for _ in paths]

    def load(self) -> Steps[Dataset]:
        try:
            return (yield from self._load())
        except InputError as error:
            # A doubt may be the cause, and the user can mend both before the next run.
            if type(error) is InputError and self._remarks.has_doubts:
                try:
                    self._settle()
                except DoubtError as doubts:
                    raise DoubtError(f"{error}\n{doubts}") from None
            raise

    def _settle(self) -> None:
        if self._options.is_resumed:
            self._remarks.accept_all()
        self._remarks.settle(self._options.accept, self._columns)

    def _load(self) -> Steps[Dataset]:
        options, remarks = self._options, self._remarks
        files, formats = self._read_sites()
        _require_one_kind(formats, list(self._paths.values()))
        learn = self._learn_tables if isinstance(files[0], RawTable) else self._learn_indexed
        _, encoding = yield from together(self._agree_formats(formats), learn(files))
        standardised = "standardised" if encoding.scaling else "not standardised"
        remarks.facts.append(f"features: {encoding.layout.width:,}, {standardised}")

        labelling = self._labelling
        train, test = self._stack([split.train for split in self._splits]), None
        if self._test:
            refuse_unused_keys(self._formats, options)
            test = _test_rows(self._test, encoding, options, remarks)
        elif labelling.held_out or options.test_path:
            test = self._stack([split.test for split in self._splits])
        self._settle()
        for rows in filter(None, (train, test)):
            if encoding.scaling:
                encoding.scaling.apply(rows.features)
            if not options.paths:
                rows.sites = None
        return Dataset(
            train,
            test,
            encoding,
            labelling.class_counts,
            remarks.all(),
            self._filled_cells,
            labelling.null_model,
            self._descriptives,
            self._setup.exchange.min_count,
            self._gapped_text,
        )

    def _read_sites(self) -> tuple[list[Any], list[str]]:
        options, hint = self._options, self._as_resumed(hint_of(self._options))
        files, own_formats = [], []
        parts: dict[str, RawTable] = {}
        for name, path in zip(self._names, self._paths.values(), strict=True):
            site, labels = options.by_site.get(name, Site()), options.label_files.get(path)
            source = Source(path, site.over(options.dialect), hint, self._remarks, labels)
            if not parts:
                file, format_name = read_file(
                    source if options.site is None else replace(source, dialect=options.dialect)
                )
                require_table(file, options)
            if options.site is not None and isinstance(file, RawTable):
                parts = parts or rows_by_site(file, options)
                file = replace(parts[name], source=replace(source, path=f"{path} (site {name})"))
            refuse_unused_site_keys(format_name, name, site)
            file = self._setup.screening.opened(self._setup, file)
            files.append(renamed(file, site.edits.rename) if isinstance(file, RawTable) else file)
            own_formats.append(format_name)
        return files, own_formats

    def _as_resumed(self, hint: Hint) -> Hint:
        is_plain, rules = self._options.plain_types, self._options.plain_rules
        return replace(hint, plain_types=is_plain, plain_rows=is_plain, plain_rules=rules)

    def _agree_formats(self, own: list[str]) -> Steps[None]:
        options = self._options
        formats = yield from reveal(FILE_FORMAT, own, detail=own[0])
        self._formats |= set(formats)
        _require_one_kind(formats, options.paths)
        if kind_of(formats[0]) != "a table" or not options.test_path:
            refuse_unused_keys(self._formats, options)

    def _read_test(self, hint: Hint, kind: str = "a table") -> None:
        """`kind` is that of the training files."""
        options = self._options
        if (path := options.test_path) and 0 in self._paths:
            source = Source(path, options.dialect, hint, self._remarks, options.test_labels)
            self._test, name = read_file(source)
            self._formats.add(name)
            if kind_of(name) != kind:
                raise InputError(
                    f"{path} is {kind_of(name)}, but the training data is {kind}. Give both in one "
                    "format or, if one was mistaken, set data.format."
                )

    def _describe(self, files: list[Table] | list[IndexedFile]) -> None:
        for file in files[:_MOST_FILES_LISTED]:
            path = file.source.path if isinstance(file, Table) else file.source
            self._remarks.file(path, len(file.lines), file.form)

    def _split_outcomes(
        self, sources: list[tuple[Table, int]] | list[IndexedFile], column: str | None
    ) -> Splitting:
        """Each source is a table and its outcome's position, or a file with labels."""
        family, rules = self._family, self._options.classes
        name = f" {quoted(column)}" if column else ""
        if family.has_classes:
            raw = [s.labels if isinstance(s, IndexedFile) else s[0].labels(s[1]) for s in sources]
            return split_classes(
                raw, f"label{name}", self._seed, self._setup, column or LIBSVM_LABEL
            )
        values = (
            label_numbers(source.labels, source.source, family, rules.negative)
            if isinstance(source, IndexedFile)
            else read_outcomes(*source, family, rules.negative)
            for source in sources
        )
        sites = list(map(response_of, values, self._roles))
        return split_numbers(sites, family, f"outcome{name}", self._seed, self._setup)

    def _are_shares(self, targets: list[tuple[Table, int]]) -> Steps[bool]:
        """Whether what should be classes are shares of the trials in `data.weights`."""
        rules, has_trials = self._options.classes, self._options.columns.weights is not None
        if not (self._family.has_classes and has_trials) or rules.negative or rules.many_classes:
            return False
        outcomes = [table.columns[at].numbers for table, at in targets]
        trials = [roles["weights"] for roles in self._roles]
        between, others = (yield from total(SHARES, map(share_flags, outcomes, trials))).sum
        if others and may_be_grouped(np.concatenate(outcomes), np.concatenate(trials)):
            table, at = targets[0]
            text = (
                "each value would be a class. If data.weights has the trials, give the events' "
                "share of them, and set family=binomial."
            )
            table.doubt(at, text)
        return bool(between and not others)

    def _learn_tables(self, files: list[RawTable]) -> Steps[Encoding]:
        options, remarks, setup = self._options, self._remarks, self._setup
        columns = agree_columns(files, (yield from reveal_headers(files)), options.columns, remarks)
        self._columns = columns.names
        finder = Finder(columns.names, columns.named, remarks)
        rules = SiteRules(options, finder.name_of)
        if options.where is not None:
            self._choose_rows(files, finder, columns.positions, rules)
        written = parse_formula(options.formula) if options.formula else None
        tables = self._read_cells(files, columns, rules, written)

        roles, telling = None, known(None)
        if options.columns.complete_rows:
            if options.where is not None:  # it may have left one site alone
                yield from check_holders([len(table.lines) for table in tables], setup)
            tables, roles, telling = yield from keep_complete_rows(
                tables, columns, self._family.has_classes, setup
            )
        located = list(zip(tables, columns.positions, strict=True))
        self._roles = [read_roles(table, columns.role_positions(at)) for table, at in located]
        targets = [(table, positions[columns.target]) for table, positions in located]
        if (yield from self._are_shares(targets)):
            self._family = BINOMIAL
        splitting = self._split_outcomes(targets, columns.names[columns.target])
        _, (self._splits, counting) = yield from together(telling, splitting)
        sites = [SiteTable(*t, s.train) for t, s in zip(located, self._splits, strict=True)]
        first = rules.of_cells(self._names[0], columns.positions[0], columns)
        yield from setup.screening.table(setup, sites[0], columns, first, self._roles[0])
        labelling, learned = yield from together(counting, self._fields_of(sites, columns, roles))

        self._labelling, rows = labelling, int(labelling.class_counts.sum())
        self._filled_cells = sum(learned.gaps(rows, "number").values())
        self._gapped_text = tuple(learned.gaps(rows, "text"))
        describe_fields(learned, rows, setup)
        scaling = of_fields = learned.scaling(rows)
        layout = rules.remembered_in(learned.layout, labelling.code.seen)
        for (table, positions), split in zip(located, self._splits, strict=True):
            review_cells(table, positions, layout, np.union1d(split.train, split.test))
            review_marks(table, positions, layout, labelling.code.seen)
        rules.review(dict(zip(self._names, sites, strict=True)), layout, remarks)
        if written:
            with blamed_on("formula"):
                layout, scaling = yield from agree_formula(written, sites, layout, columns, setup)

        self._encoders = [partial(table_features, *site, layout) for site in located]
        # In tenths, so that the model tells of no single row.
        gaps = learned.gaps(rows, "number") | learned.gaps(rows, "text")
        layout = replace(layout, gaps={name: round(n / rows, 1) for name, n in gaps.items()})
        # New rows need no cluster.
        layout = replace(layout, roles={k: at for k, at in layout.roles.items() if k != "cluster"})
        used_scaling = None if options.standardize is False else scaling
        encoding = Encoding(
            labelling.code, layout, used_scaling, rules.edits, rules.by_site, self._family
        )
        self._descriptives = describe(sites, labelling, self._roles, encoding, of_fields.scale)
        self._read_test(self._as_resumed(hint_from(encoding)))
        return encoding

    def _fields_of(
        self, sites: list[SiteTable], columns: Columns, roles: list[Field] | None
    ) -> Steps[LearnedFields]:
        setup = self._setup
        roles = roles or (yield from agree_roles(sites, columns, self._family.has_classes, setup))
        # A study's site sends no mean and no category of a file that is in doubt.
        if self._options.files and self._options.site is None:
            self._settle()
        return (yield from agree_fields(sites, columns, roles, setup))

    def _read_cells(
        self,
        files: list[RawTable],
        columns: Columns,
        rules: SiteRules,
        written: WrittenFormula | None,
    ) -> list[Table]:
        """Each file's text is let go once it is read, which empties `files`."""
        tables = [
            read_cells(files.pop(0), rules.of_cells(name, positions, columns))
            for name, positions in zip(self._names, columns.positions, strict=True)
        ]
        release_slabs()
        self._describe(tables)
        return with_outcomes(tables, columns, written, self._family, self._setup)

    def _choose_rows(
        self, files: list[RawTable], finder: Finder, positions: list[list[int]], rules: SiteRules
    ) -> None:
        counts = np.zeros(1, int)
        for index, (name, own) in enumerate(zip(self._names, positions, strict=True)):
            layers = rules.layers(name)
            files[index], more = rows_where(files[index], finder, own, layers, self._options)
            counts = more + counts
        are_all = len(files) == len(self._setup.exchange.site_names)
        if are_all and not counts[0]:
            raise InputError(f"{describe_choice(counts)}. Check its values, after any data.recode.")
        # A study's sites must not tell who has a value, and data.site has seen the whole file.
        if are_all and (self._options.site is None or self._options.by_site):
            doubt_unmet(counts, str(self._options.where), self._remarks)
        self._remarks.facts.append(describe_choice(counts) + ("" if are_all else " held here"))

    def _learn_indexed(self, files: list[IndexedFile]) -> Steps[Encoding]:
        self._describe(files)
        first = files[0]
        if isinstance(first, ArrayFile):
            roles = ColumnRoles(first.target, first.used)
            self._read_test(Hint(roles=roles, has_model=True), kind_of(ARRAYS))
        else:
            self._read_test(Hint(libsvm=True), kind_of("LIBSVM"))
        options, setup = self._options, self._setup
        test = self._test if isinstance(self._test, IndexedFile) else None
        for file in filter(None, [*files, test]):
            file.require_labels()
            if options.dialect.index_base == 1:
                file.refuse_index_zero()
        if test and options.dialect.index_base is None:
            _review_index_base(files, test, self._remarks)
        layout = yield from _agree_indices(files, test, options.dialect.index_base)
        if isinstance(first, ArrayFile):
            arrays, target = first.used, None if first.target == "y" else first.target
            layout = replace(layout, arrays=() if arrays == ("X",) else arrays, target=target)
        else:
            self._remarks.facts.append(f"indices: from {layout.index_base}")
        rules = SiteRules(
            _with_marks_of_labels(options), partial(libsvm_column, target=layout.target)
        )
        recoded = map(recode_labels, files, map(rules.layers, self._names))
        splitting = self._split_outcomes(list(recoded), layout.target)
        matrices = [file.features(layout.index_base, layout.width, self._remarks) for file in files]
        if options.standardize:
            matrices = [matrix.astype(np.float64, copy=False) for matrix in matrices]
        self._encoders = [partial(_take, matrix) for matrix in matrices]
        self._splits, counting = yield from splitting
        setup.screening.matrix(self._splits[0].train)
        steps: list[Steps[Any]] = [counting]
        if options.standardize:
            own = [matrix_moments(m[s.train]) for m, s in zip(matrices, self._splits, strict=True)]
            steps.append(pooled_moments(own, (), setup))
        self._labelling, *moments = yield from together(*steps)
        scaling = None
        if moments:
            pooled, _ = moments[0]
            # A shift would fill the zeros, and the unpenalised intercept absorbs it.
            shift = pooled.mean if isinstance(first, ArrayFile) else np.zeros_like(pooled.mean)
            scaling = Scaling(shift, pooled.scale(int(pooled.count[0])))
        return Encoding(
            self._labelling.code, layout, scaling, rules.edits, rules.by_site, self._family
        )

    def _stack(self, rows: list[np.ndarray]) -> Rows:
        """The chosen `rows` of each site here, one site after another."""
        blocks = [encode(chosen) for encode, chosen in zip(self._encoders, rows, strict=True)]
        features = blocks[0]
        if len(blocks) > 1:
            is_dense = isinstance(features, np.ndarray)
            features = np.vstack(blocks) if is_dense else sparse.vstack(blocks, format="csr")
        labels = [classes[r] for classes, r in zip(self._labelling.classes, rows, strict=True)]
        sites = np.repeat(np.array(list(self._paths), dtype=np.int64), list(map(len, rows)))
        roles = {
            key: np.concatenate([own[key][r] for own, r in zip(self._roles, rows, strict=True)])
            for key in self._roles[0]
        }
        return Rows(features, np.concatenate(labels), sites, roles)


def _require_one_kind(formats: Sequence[str], paths: Sequence[str]) -> None:
    kinds = dict(zip(map(kind_of, formats), paths, strict=False))
    if len(kinds) > 1:
        (kind, path), (other_kind, other) = sorted(kinds.items())[:2]
        raise InputError(
            f"{path} is {kind}, but {other} is {other_kind}. Give all sites one kind of file "
            "or, if one was mistaken, set data.format."
        )


def _with_marks_of_labels(options: Options) -> Options:
    """Among arrays and LIBSVM rows only a label can be missing, so all marks are the label's."""

    def moved(dialect: Dialect, edits: Edits) -> Edits:
        if edits.missing or dialect.missing is None:
            return edits
        return replace(edits, missing={LIBSVM_LABEL: dialect.missing})

    sites = {name: Site(edits=moved(s.dialect, s.edits)) for name, s in options.by_site.items()}
    return replace(options, edits=moved(options.dialect, options.edits), by_site=sites)


def _review_index_base(files: list[IndexedFile], test: IndexedFile, remarks: Remarks) -> None:
    """Doubt a test file whose indices seem to be one off those of training."""
    has_zero = any(file.has_index_zero for file in files)
    is_longer = test.largest_index == max(file.largest_index for file in files) + 1
    if has_zero != test.has_index_zero and (test.has_index_zero or is_longer):
        text = (
            f"Of {test.source} and {files[0].source}, only one has an index 0, so the other may "
            "count from 1. Number both alike or, if both count from 0, set data.index_base=0."
        )
        remarks.doubt(None, text)


def _agree_indices(
    files: list[IndexedFile], test: IndexedFile | None, base: int | None
) -> Steps[IndexLayout]:
    """Indices count from 0 if any file has an index 0."""
    zero = any(file.has_index_zero for file in [*files, test] if file)
    own = [{"largest": file.largest_index, "zero": zero} for file in files]
    sites = yield from reveal(LARGEST_INDEX, own, detail=f"{files[0].largest_index:,}")
    if base is None:
        base = 0 if any(site["zero"] for site in sites) else 1
    width = max(site["largest"] for site in sites) + 1 - base
    if width < 1:
        raise InputError("No training row has a feature. Write rows as '+1 3:0.5 7:1'.")
    what, remedy = f"A model of {width:,} features", "Number the features without gaps."
    require_memory(width * _BYTES_A_FEATURE, CPU, what, remedy)
    return IndexLayout(width, base)


def _take(matrix: Features, rows: np.ndarray) -> Features:
    """The `rows`, with no copy if they are all, so that a mapped file stays mapped."""
    return matrix if np.array_equal(rows, np.arange(matrix.shape[0])) else matrix[rows]


def _test_rows(file: DataFile, encoding: Encoding, options: Options, remarks: Remarks) -> Rows:
    only_complete = bool(options.columns.complete_rows)
    if isinstance(file, IndexedFile):
        path, encoded = file.source, encode_indexed(file, encoding, [encoding.edits], None, remarks)
    else:
        positions = locate_fields(file, encoding)
        path = file.source.path
        if options.where is not None and isinstance(layout := encoding.layout, TableLayout):
            finder = Finder([field.name for field in layout.fields], layout.named, remarks)
            file, counts = rows_where(file, finder, positions, [encoding.edits], options)
            remarks.facts.append(f"{describe_choice(counts)} of {path}")
        encoded = encode_table(file, encoding, [encoding.edits], positions, only_complete)
    if encoded.unseen:
        raise InputError(
            f"{path} has {encoded.unseen}. Correct or remove those rows, or add such rows "
            "to the training data."
        )
    for key in getattr(encoding.layout, "roles", {}).keys() - encoded.roles.keys():
        raise InputError(f"{path} lacks the column of data.{key}, which its scores need. Add it.")
    labelled = encoded.scored
    if not len(labelled):
        kind = "complete row" if only_complete else "row"
        raise InputError(
            f"{path} has no {kind} with a label, so it can't score the "
            "model. Remove data.test_path, and give the file to torch_hiso.predict after training."
        )
    unlabelled = len(encoded.classes) - len(labelled)
    remarks.facts.append(
        f"test data: {encoded.description}"
        + (f", {unlabelled:,} without a label left out" if unlabelled else "")
    )
    sites = np.full(len(encoded.classes), _TEST_FILE_SITE, dtype=np.int64)
    return Rows(encoded.features, encoded.classes, sites, encoded.roles)[labelled]


def site_count(options: Options) -> int | None:
    """How many agents `data=sites` asks for, or None for any other data."""
    return len(options.paths) if options.name == "sites" else None


def load_dataset(
    options: Options,
    *,
    agents: int,
    seed: int,
    own: range,
    exchange_of: Callable[[Sequence[str], int], Exchange] = Exchange,
    screening: Screening | None = None,
    family: Family = LOGISTIC,
) -> Dataset:
    """Read, encode and standardise the data that `options` name.

    With `data=sites`, this process opens only the files of its `own` agents, and every process
    must make this call. `exchange_of` takes the sites' names and the fewest rows behind a figure
    that is shown. With any other data each process loads every row, and nothing is sent.
    """
    if seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed}.")
    if options.path is not None:
        alone = Exchange(options.site_names)
        return alone.run(load_sites({0: options.path}, seed, family, Setup(options, alone)))
    if not options.paths:
        return load_builtin(options, agents, seed)
    if agents != len(options.paths):
        sites = "data.paths lists {} files" if options.site is None else "data.site makes {} sites"
        raise InputError(
            f"{sites.format(len(options.paths))}, one for each agent, but there are {agents} "
            "agents. Make the two agree."
        )
    paths = {agent: options.files.get(options.paths[agent], options.paths[agent]) for agent in own}
    exchange = exchange_of(options.site_names, DEFAULT_MIN_COUNT)
    setup = Setup(options, exchange, screening=screening or Screening())
    return exchange.run(load_sites(paths, seed, family, setup), "setup")
