"""What a job's keys say of the cells at each site, and what the model keeps of that."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from torch_hiso.base.remarks import Remarks, listed, quoted
from torch_hiso.base.settings.data import Dialect, Edits, Options, Site
from torch_hiso.encoding.agreement.columns import Columns
from torch_hiso.encoding.agreement.roles import SiteTable
from torch_hiso.encoding.features.columns import NameOf, cell_rules, resolve
from torch_hiso.encoding.features.layout import TableLayout
from torch_hiso.errors import InputError
from torch_hiso.files.cells.column import CellRules
from torch_hiso.files.cells.numbers import is_number
from torch_hiso.files.cells.spelling import value_name


class SiteRules:
    def __init__(self, options: Options, name_of: NameOf) -> None:
        self._options = options
        self._keeps_spellings = options.classes.spellings == "keep"
        self.edits = resolve(options.edits, name_of)
        self.by_site: dict[str, Site] = {}
        for name, site in options.by_site.items():
            # Of a site's dialect, only its missing marks say what its cells mean.
            own = Site(
                Dialect(missing=site.dialect.missing),
                resolve(site.edits, name_of, f"by_site.{name}."),
            )
            if own != Site():
                self.by_site[name] = own
        if self.by_site:  # so that `predict` also knows the sites that had no rules
            self.by_site = {name: Site() for name in options.site_names} | self.by_site

    def layers(self, site: str) -> list[Edits]:
        return [self.by_site.get(site, Site()).edits, self.edits]

    def of_cells(self, site: str, positions: list[int], columns: Columns) -> dict[int, CellRules]:
        """The rules for each position of a site's table that is in use."""
        rules, valued = {}, not self._options.plain_words
        layers = self.layers(site)
        times = ("date", "time") if self._options.plain_types else ("date", "time", "duration")
        for index, position in enumerate(positions):
            chosen = "label" if index == columns.target else columns.chosen.get(index)
            # As numbers, long ids would be rounded into one another.
            if chosen == "role" and index == columns.roles.get("cluster"):
                chosen = "text"
            if chosen != "drop":
                rules[position] = cell_rules(
                    columns.names[index],
                    layers,
                    verbatim=chosen == "text" or (chosen == "label" and self._keeps_spellings),
                    times=times if valued and chosen in (None, "numeric") else (),
                    valued_words=valued,
                )
        return rules

    def remembered_in(self, layout: TableLayout, labels: tuple[str, ...]) -> TableLayout:
        """The layout, with what `predict` must know of the user's keys."""
        scaled = {name for site in self.by_site.values() for name in site.edits.scale}
        for field in layout.fields:
            if field.name in scaled and (
                field.role == "text"
                or (field.role == "label" and labels)
                or field.time in ("date", "time")
            ):
                raise InputError(
                    f"data.by_site scales the column {quoted(field.name)}, which is no feature of "
                    "plain numbers. Use recode, or list the column in data.numeric."
                )
        numbers = filter(is_number, labels)
        verbatim = any(self._keeps_spellings or name != value_name(name) for name in numbers)
        fields = [replace(f, verbatim=verbatim) if f.role == "label" else f for f in layout.fields]
        dialect = self._options.dialect
        decimal_comma = layout.decimal_comma or dialect.decimal == "comma"
        return replace(
            layout, fields=tuple(fields), missing=dialect.missing, decimal_comma=decimal_comma
        )

    def review(self, sites: Mapping[str, SiteTable], layout: TableLayout, remarks: Remarks) -> None:
        """Give notice of old values that no cell has, as they may be misspelt."""

        def check(key: str, edits: Edits, tables: Collection[SiteTable], path: str = "") -> None:
            for index, field in enumerate(layout.fields):
                if field.name in edits.recode and field.role != "ignored":
                    met = {old for table in tables for old in table.column(index).recoded}
                    if unmet := [old for old in edits.recode[field.name] if old not in met]:
                        name = quoted(field.name)
                        text = f"{key} lists {listed(unmet)} for {name}, but no cell has that."
                        remarks.notice(key, name, f"{path}: {text}" if path else text, bool(path))

        for name in sorted(sites.keys() & self.by_site.keys()):
            key, site = f"data.by_site.{name}.recode", sites[name]
            check(key, self.by_site[name].edits, [site], site.table.source.path)
        if len(sites) == len(self._options.site_names):
            check("data.recode", self.edits, sites.values())
