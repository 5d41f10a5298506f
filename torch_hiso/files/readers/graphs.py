"""Graphs from edge lists, GML and GraphML, recognised from their content."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_hiso.base.remarks import counted, quoted
from torch_hiso.errors import InputError
from torch_hiso.files.cells.spelling import tidy
from torch_hiso.files.content import decode, read_bytes

Nodes = tuple[dict[str, str], list[tuple[str, str]]]  # each id's label, and the linked ids

# Strings and comments are matched too, so that a "graph [" inside one is passed over.
_GML_START = re.compile(r'"[^"]*"|#[^\n]*|(?P<graph>(?<![^\s\]])graph\s*\[)')
_XML_ENCODING = re.compile(rb"""<\?xml[^>]*encoding=["']([\w.-]+)""")
_WHOLE_NUMBER = re.compile(r"[+-]?\d{1,30}(?:\.0*)?", re.ASCII)
_COMMENT = re.compile(r"(?:^\s*(?:[#%]|//)|\s[#%](?:\s|$)).*")
_END_COLUMNS = [
    re.compile(
        rf"(?:{end})(?:node|vertex|agent|site|id|name|label)*|(?:node|vertex|agent|site|id){n}"
    )
    for end, n in (
        ("source|src|from|start", "[1a]"),
        ("target|tgt|dst|dest|destination|to|end", "[2b]"),
    )
]
_OTHER_FORMATS = re.compile(
    r"\s*(?:(?:strict\s+)?(?:di)?graph\b[^\n]*\{|\*(?:vertices|network)|[{\[])", re.I
)
# How KONECT, Matrix Market and SNAP say, in their first lines, that edges run one way.
_DIRECTED_HEADER = re.compile(
    r"(?:%\s*asym\b|%%MatrixMarket.*\bgeneral\b|(?:#.*\n)*#\s*directed\b)", re.I
)
_ARROW = re.compile(r"[<>=~←→↔⟵⟶⇐⇒⇔–—-]+")
_HEADS = {1: re.compile("[>→⟶⇒]"), -1: re.compile("[<←⟵⇐]")}


def require_both_ways(arcs: Iterable[Iterable[Any]], what: object, remedy: str) -> None:
    """Refuse (from, to) pairs unless each has its reverse."""
    given = dict.fromkeys(map(tuple, arcs))
    if lone := [(a, b) for a, b in given if (b, a) not in given]:
        raise InputError(
            f"{what} has {counted(len(lone), 'one-way edge')}, as from {quoted(lone[0][0])} to "
            f"{quoted(lone[0][1])}, but agents talk both ways over every link. If yours do, "
            f"{remedy}."
        )


def read_graph(path: str | Path) -> tuple[np.ndarray, list[str]]:
    """Edges [2, E], each undirected one once and with no self-loops, and each agent's node."""
    text = _read_text(path)
    if re.match(r"\s*<(?:\?xml|!|(?:\w+:)?graphml)", text):
        names, pairs = _read_graphml(text, path)
    elif start := next((m for m in _GML_START.finditer(text) if m["graph"]), None):
        names, pairs = _read_gml(f"{text[: start.end()]} multigraph 1 {text[start.end() :]}", path)
    elif _OTHER_FORMATS.match(text):
        raise InputError(
            f"{path} looks like DOT, Pajek or JSON. Save it as an edge list, GML or GraphML."
        )
    else:
        names, pairs = _read_edge_list(text, path)
    if not names:
        raise InputError(f"{path} has no nodes. Write one edge on each line, as in '1 2'.")
    agent_of = {node: agent for agent, node in enumerate(names)}
    ends = np.array([(agent_of[a], agent_of[b]) for a, b in pairs if a != b], dtype=np.int64)
    edges = np.unique(np.sort(ends.reshape(-1, 2), axis=1), axis=0)
    return np.ascontiguousarray(edges.T), _distinct_names(names)


def _read_text(path: str | Path) -> str:
    content = read_bytes(path)
    declared = _XML_ENCODING.match(content)
    encoding = declared[1].decode().lower() if declared else None
    if encoding and encoding.startswith("utf"):
        encoding = None  # the bytes tell these apart, and re-saving a file leaves the name stale
    try:
        return decode(content, str(path), encoding, "Save it as UTF-8").decode()
    except LookupError:
        raise InputError(
            f"{path} declares the unknown encoding {encoding}. Save it as UTF-8."
        ) from None


def _distinct_names(labels: dict[str, str]) -> list[str]:
    """Each node's label, followed by its id where labels repeat."""
    uses = Counter(labels.values())
    return [label if uses[label] == 1 else f"{label} ({node})" for node, label in labels.items()]


def _through_networkx(parse: Callable[[], Any], kind: str, path: str | Path) -> Nodes:
    try:
        with warnings.catch_warnings(action="ignore"):  # of ports and untyped attributes
            graph = parse()
    except Exception as error:  # a malformed file raises many kinds, not only NetworkXError
        raise InputError(
            f"{path} is not valid {kind}: {str(error)[:200]}. Mend it, or save it as an edge list."
        ) from None
    labels = {
        str(node): tidy(str(facts.get("label", facts.get("name", "")))) or str(node)
        for node, facts in graph.nodes(data=True)
    }
    if graph.is_directed():
        undirected = "directed 0" if kind == "GML" else 'edgedefault="undirected"'
        names = dict(zip(graph, _distinct_names(labels), strict=True))
        arcs = ((names[a], names[b]) for a, b in graph.edges())
        require_both_ways(arcs, path, f"write {undirected} in the file")
    return labels, [(str(a), str(b)) for a, b in graph.edges()]


def _read_gml(text: str, path: str | Path) -> Nodes:
    from networkx import parse_gml

    # Edge keys only tell repeated edges apart, and networkx refuses a repeated key.
    text = re.sub(r'("[^"]*")|(?<!\S)key(?=\s)', lambda match: match[1] or "edgekey", text)
    return _through_networkx(lambda: parse_gml(text, label="id"), "GML", path)


def _read_graphml(text: str, path: str | Path) -> Nodes:
    from networkx import read_graphml

    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which are not read. Remove its DOCTYPE.")
    # The text is UTF-8 by now, whatever it declares.
    body = re.sub(r"\A\s*<\?xml[^>]*\?>", "", text)
    parse = partial(read_graphml, io.BytesIO(body.encode()), force_multigraph=True)
    labels, pairs = _through_networkx(parse, "GraphML", path)
    declared = len(re.findall(r"<(?:\w+:)?node[\s>]", re.sub(r"<!--.*?-->", "", body, flags=re.S)))
    if declared != len(labels):
        raise InputError(
            f"{path} declares {declared} nodes, but its first graph has {len(labels)}. Check for "
            "repeated ids, edges to undeclared nodes, and nested or further graphs."
        )
    return labels, pairs


def _read_edge_list(text: str, path: str | Path) -> Nodes:
    contents = (_COMMENT.sub("", line).strip(" ") for line in text.split("\n"))
    lines = [(number, line) for number, line in enumerate(contents, 1) if line.strip("\t,; ")]
    if text.startswith("%%MatrixMarket"):
        lines = lines[1:]  # the matrix's size
    if lines and re.fullmatch(r"sep=.", lines[0][1]):
        lines = lines[1:]
    separator = _edge_separator([line for _, line in lines[:100]])
    rows = [_cells(line, separator) for _, line in lines]
    arrows = [row.pop(1) if len(row) > 2 and _ARROW.fullmatch(row[1]) else "" for row in rows]
    if len(rows) > 2 and all(len(row) == len(rows) and set(row) <= {"0", "1"} for row in rows):
        raise InputError(
            f"{path} looks like an adjacency matrix. Write one edge on each line, as in '1 2'."
        )
    columns, start = _end_columns(rows)
    pairs = []
    for (number, line), row in zip(lines[start:], rows[start:], strict=True):
        if not all(column < len(row) and row[column] for column in columns):
            raise InputError(
                f"{path}, line {number}: {quoted(line)} is not an edge. Write two nodes, as in "
                "'1 2', or start the line with # if it is a comment."
            )
        pairs.append((_node(row[columns[0]]), _node(row[columns[1]])))
    is_directed = bool(_DIRECTED_HEADER.match(text.lstrip()))
    header = [cell.lower() for cell in rows[0]] if start else []
    _refuse_one_way(pairs, arrows[start:], header, rows[start:], is_directed, path)
    nodes = list(dict.fromkeys(node for pair in pairs for node in pair))
    if all(_WHOLE_NUMBER.fullmatch(node) for node in nodes):
        nodes.sort(key=int)
    elif separator is None:
        _refuse_split_names(rows, [number for number, _ in lines], path)
    return {node: node for node in nodes}, pairs


def _refuse_one_way(
    pairs: list[tuple[str, str]],
    arrows: list[str],
    header: list[str],
    rows: list[list[str]],
    is_directed: bool,
    path: str | Path,
) -> None:
    """An edge runs one way if its arrow says so, or a further column, or the file's header."""
    arcs = []
    for pair, arrow, row in zip(pairs, arrows, rows, strict=True):
        cells = [cell.lower() for cell in row]
        is_flagged = dict(zip(header, cells, strict=False)).get("directed") in ("true", "yes", "1")
        if not arrow and (is_directed or is_flagged or "directed" in cells[2:]):
            arrow = "->"
        ways = [way for way, head in _HEADS.items() if head.search(arrow)]
        arcs += [pair[::way] for way in ways or _HEADS]
    remedy = "remove the header, the column or the arrows that call them directed"
    require_both_ways(arcs, path, remedy)


def _refuse_split_names(rows: list[list[str]], lines: list[int], path: str | Path) -> None:
    """Refuse a line such as `New York Boston`, which would be read as an edge from New to York."""
    fewest = min(map(len, rows))
    for line, row in zip(lines, rows, strict=True):
        if len(row) > fewest and row[2][:1].isalpha():
            raise InputError(
                f"{path}, line {line}: it is unclear where the names in {quoted(' '.join(row))} "
                "end. Put quotes around names with spaces, or commas between the nodes."
            )


def _edge_separator(lines: list[str]) -> str | None:
    """The mark that most lines have outside networkx's `{...}` attributes, or None for spaces."""
    ends = [re.sub(r'"[^"]*"', "_", line.partition("{")[0]) for line in lines]
    for mark in "\t;,|":
        if 2 * sum(mark in line for line in ends) > len(ends):
            numbers_first = all(re.match(r"\d+ +\d+ ", line) for line in ends)
            return None if numbers_first else mark
    return None


def _cells(line: str, separator: str | None) -> list[str]:
    if separator and separator in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    elif '"' in line:
        cells = next(csv.reader([line.replace("\t", " ")], delimiter=" ", skipinitialspace=True))
    else:
        cells = line.split() if separator in (None, "\t") else [line]
    return [tidy(cell) for cell in cells]


def _node(cell: str) -> str:
    return str(int(cell.partition(".")[0])) if _WHOLE_NUMBER.fullmatch(cell) else cell


def _end_columns(rows: list[list[str]]) -> tuple[list[int], int]:
    """The two columns that hold the nodes, and 1 if the first row is a header, else 0."""
    if not rows:
        return [0, 1], 0
    first, below = rows[0], {cell for row in rows[1:] for cell in row}
    keys = ["" if cell in below else re.sub(r"[\W_]", "", cell.lower()) for cell in first]
    named = [[at for at, key in enumerate(keys) if end.fullmatch(key)] for end in _END_COLUMNS]
    if all(named):
        return [columns[0] for columns in named], 1
    ends = [cell for row in rows[1:] for cell in row[:2]]
    above_numbers = bool(ends) and all(map(_WHOLE_NUMBER.fullmatch, ends))
    return [0, 1], int(above_numbers and not any(map(_WHOLE_NUMBER.fullmatch, first[:2])))
