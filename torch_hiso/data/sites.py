"""Files to a dataset. A single file is one site, so pooled and separate rows take one path."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from torch_hiso.agreement.columns import agree_columns
from torch_hiso.agreement.complete_rows import agree_complete_rows
from torch_hiso.agreement.fields import agree_fields
from torch_hiso.agreement.labels import Labelling, agree_labels
from torch_hiso.agreement.libsvm import agree_indices, agree_scales
from torch_hiso.agreement.roles import SiteTable
from torch_hiso.agreement.sharing import Meeting, Share, Summaries
from torch_hiso.agreement.site_rules import SiteRules
from torch_hiso.data.dataset import Dataset, Rows
from torch_hiso.features.column_names import Finder
from torch_hiso.features.edits import (
    libsvm_column,
    recode_labels,
    renamed,
)
from torch_hiso.features.encoding import Encoding, Features
from torch_hiso.features.new_files import encode_indexed, encode_table, hint_from, locate_fields
from torch_hiso.features.review import review_cells, review_training
from torch_hiso.features.table_features import table_features
from torch_hiso.files.cells.raw_labels import RawLabels
from torch_hiso.files.cells.raw_table import RawTable
from torch_hiso.files.cells.spelling import column_key
from torch_hiso.files.cells.table import Table, read_cells
from torch_hiso.files.dialects.slabs import release_slabs
from torch_hiso.files.formats import (
    DataFile,
    describe_file,
    read_file,
    refuse_unused_keys,
    refuse_unused_site_keys,
)
from torch_hiso.files.readers.libsvm import IndexedFile
from torch_hiso.files.source import Hint, Source
from torch_hiso.settings.data import Options, Site
from torch_hiso.support.errors import InputError
from torch_hiso.support.remarks import Remarks, quoted

_TEST_FILE_SITE = -1
_MOST_FILES_LISTED = 10


def load_sites(paths: dict[int, str], options: Options, seed: int, share: Share) -> Dataset:
    """Load the files of this process's sites. `paths` maps each site's number to its file."""
    return _Loader(paths, options, seed, share).load()


class _Loader:
    # These are learned by either of the two `_learn` methods.
    _labelling: Labelling
    _encoders: list[Callable[[np.ndarray], Features]]  # for each site here, rows to raw features

    def __init__(self, paths: dict[int, str], options: Options, seed: int, share: Share) -> None:
        self._paths, self._options, self._seed, self._share = paths, options, seed, share
        self._remarks = Remarks()
        self._meeting = Meeting(share, options.site_names, self._remarks)
        self._names = [self._meeting.site_names[site] for site in paths]  # of the sites here
        self._formats: set[str] = set()
        self._test: DataFile | None = None
        self._filled_cells = 0

    def load(self) -> Dataset:
        options, remarks = self._options, self._remarks
        files = self._read_sites()
        if isinstance(files[0], RawTable):
            encoding = self._learn_tables(files)
        else:
            encoding = self._learn_indexed(files)
        standardised = "standardised" if encoding.scaling else "not standardised"
        remarks.facts.append(f"features: {encoding.layout.width:,}, {standardised}")

        labelling = self._labelling
        train, test = self._stack([site.train for site in labelling.sites]), None
        if self._test:
            refuse_unused_keys(self._formats, options)
            test = _test_rows(self._test, encoding, options.columns.complete_rows, remarks)
        elif labelling.held_out or options.test_path:
            test = self._stack([site.test for site in labelling.sites])
        for rows in filter(None, (train, test)):
            if encoding.scaling:
                encoding.scaling.apply(rows.features)
            if not options.paths:
                rows.sites = None
        lines = remarks.lines()
        starts = tuple(f"notice: {path}" for path in self._paths.values())
        own = [line for line in lines if line.startswith(starts)] if options.paths else []
        return Dataset(
            train, test, encoding, labelling.class_counts, lines, own, self._filled_cells
        )

    def _read_sites(self) -> list[Any]:
        options, roles = self._options, self._options.columns
        keys = (roles.target, *roles.use, *roles.drop, *roles.text, *roles.numeric)
        # One column is no table to train on, but a site's LIBSVM rows may all lack features.
        among_sites = len(options.paths) > 1 and options.dialect.separator is None
        hint = Hint(
            frozenset(column_key(k) for k in keys if isinstance(k, str)), libsvm=among_sites
        )
        files, own_formats = [], []
        for name, path in zip(self._names, self._paths.values(), strict=True):
            site = options.by_site.get(name, Site())
            file, format_name = read_file(
                Source(path, site.over(options.dialect), hint, self._remarks)
            )
            refuse_unused_site_keys(format_name, name, site)
            files.append(renamed(file, site.edits.rename) if isinstance(file, RawTable) else file)
            own_formats.append(format_name)
        formats = self._share(Summaries("The file's format", own_formats))
        self._formats = set(formats)
        if "LIBSVM" in formats and len(self._formats) > 1:
            libsvm = options.paths[formats.index("LIBSVM")]
            table = options.paths[[name == "LIBSVM" for name in formats].index(False)]
            raise InputError(
                f"{libsvm} is LIBSVM text, but {table} is a table. Give all sites one kind of file "
                "or, if one was mistaken, set data.format."
            )
        if "LIBSVM" in formats or not options.test_path:
            refuse_unused_keys(self._formats, options)
        return files

    def _read_test(self, hint: Hint) -> None:
        if (path := self._options.test_path) and 0 in self._paths:
            self._test, name = read_file(Source(path, self._options.dialect, hint, self._remarks))
            self._formats.add(name)
            if isinstance(self._test, IndexedFile) != hint.libsvm:
                kinds = ("a table", "LIBSVM text")
                raise InputError(
                    f"{path} is {kinds[not hint.libsvm]}, but the training data is "
                    f"{kinds[hint.libsvm]}. Give both in one format or, if one was mistaken, set "
                    "data.format."
                )

    def _learn_labels(self, labels: list[RawLabels], what: str) -> Labelling:
        rules = self._options.classes
        self._labelling = agree_labels(labels, what, rules, self._seed, self._meeting)
        return self._labelling

    def _describe(self, files: list[Table] | list[IndexedFile]) -> None:
        self._remarks.facts += [f"data: {describe_file(f)}" for f in files[:_MOST_FILES_LISTED]]

    def _learn_tables(self, files: list[RawTable]) -> Encoding:
        options, remarks = self._options, self._remarks
        columns = agree_columns(files, options.columns, self._share, remarks)
        rules = SiteRules(options, Finder(columns.names, columns.named, remarks).name_of)
        # Each file's text is let go once it is read.
        tables = [
            read_cells(files.pop(0), rules.of_cells(name, positions, columns))
            for name, positions in zip(self._names, columns.positions, strict=True)
        ]
        release_slabs()
        self._describe(tables)
        roles = None
        if options.columns.complete_rows:
            tables, roles = agree_complete_rows(tables, columns, self._meeting)
        located = list(zip(tables, columns.positions, strict=True))
        labels = [table.labels(positions[columns.target]) for table, positions in located]
        labelling = self._learn_labels(labels, f"label {quoted(columns.names[columns.target])}")
        sites = [SiteTable(*t, s.train) for t, s in zip(located, labelling.sites, strict=True)]
        rows, spellings = int(labelling.class_counts.sum()), options.classes.spellings
        layout, scaling, self._filled_cells = agree_fields(
            sites, columns, rows, spellings, self._meeting, roles
        )
        layout = rules.remembered_in(layout, labelling.code.seen)
        for (table, positions), site in zip(located, labelling.sites, strict=True):
            review_cells(table, positions, layout, np.flatnonzero(site.classes >= 0))
            review_training(table, positions, layout, labelling.code.seen, columns.chosen)
        rules.review(dict(zip(self._names, sites, strict=True)), layout, remarks)
        self._encoders = [partial(table_features, *site, layout) for site in located]
        used_scaling = None if options.standardize is False else scaling
        encoding = Encoding(labelling.code, layout, used_scaling, rules.edits, rules.by_site)
        self._read_test(hint_from(encoding))
        return encoding

    def _learn_indexed(self, files: list[IndexedFile]) -> Encoding:
        self._describe(files)
        self._read_test(Hint(libsvm=True))
        every_file = [file for file in (*files, self._test) if isinstance(file, IndexedFile)]
        for file in every_file:
            file.require_labels()
        layout = agree_indices(files, every_file, self._options.dialect.index_base, self._share)
        self._remarks.facts.append(f"indices: from {layout.index_base}")
        rules = SiteRules(self._options, libsvm_column)
        recoded = map(recode_labels, files, map(rules.layers, self._names))
        labelling = self._learn_labels([file.labels for file in recoded], "label")
        matrices = [file.features(layout.index_base, layout.width, self._remarks) for file in files]
        self._encoders = [matrix.__getitem__ for matrix in matrices]
        scaling = None
        if self._options.standardize:
            sites = zip(matrices, labelling.sites, strict=True)
            scaling = agree_scales([matrix[site.train] for matrix, site in sites], self._share)
        return Encoding(labelling.code, layout, scaling, rules.edits, rules.by_site)

    def _stack(self, rows: list[np.ndarray]) -> Rows:
        """The chosen `rows` of each site here, one site after another."""
        blocks = [encode(chosen) for encode, chosen in zip(self._encoders, rows, strict=True)]
        features = blocks[0]
        if len(blocks) > 1:
            is_dense = isinstance(features, np.ndarray)
            features = np.vstack(blocks) if is_dense else sparse.vstack(blocks, format="csr")
        labels = [site.classes[r] for site, r in zip(self._labelling.sites, rows, strict=True)]
        sites = np.repeat(np.array(list(self._paths), dtype=np.int64), list(map(len, rows)))
        return Rows(features, np.concatenate(labels), sites)


def _test_rows(file: DataFile, encoding: Encoding, only_complete: bool, remarks: Remarks) -> Rows:
    if isinstance(file, IndexedFile):
        path, encoded = file.source, encode_indexed(file, encoding, [encoding.edits], None, remarks)
    else:
        positions = locate_fields(file, encoding)
        path = file.source.path
        encoded = encode_table(file, encoding, [encoding.edits], positions, only_complete)
    if encoded.unseen:
        raise InputError(
            f"{path} has {encoded.unseen}. Correct or remove those rows, or add such rows "
            "to the training data."
        )
    labelled = np.flatnonzero(encoded.classes >= 0)
    if not len(labelled):
        raise InputError(
            f"{path} has no {'complete ' * only_complete}row with a label, so it can't score the "
            "model. Remove data.test_path, and give the file to torch_hiso.predict after training."
        )
    unlabelled = len(encoded.classes) - len(labelled)
    remarks.facts.append(
        f"test data: {encoded.description}"
        + (f", {unlabelled:,} without a label left out" if unlabelled else "")
    )
    sites = np.full(len(labelled), _TEST_FILE_SITE, dtype=np.int64)
    return Rows(encoded.features[labelled], encoded.classes[labelled], sites)
