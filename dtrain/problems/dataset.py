"""The data of a run: each rank reads its own files, and all agree on how to read them."""

import glob
import hashlib
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path

import networkx as nx
import numpy as np
from scipy import sparse

from dtrain.data.partition import split_columns, split_rows
from dtrain.data.schema import Rows, Schema, Summary, classes_of, index_base, summarise
from dtrain.data.sources import has_test_split, read_source
from dtrain.data.structure import read_graph
from dtrain.data.table import ReadOptions, Table, label_text
from dtrain.errors import InputError, listing
from dtrain.losses.linear import LinearLoss
from dtrain.network.agreement import insist_on_same
from dtrain.network.graphs import is_named, named_graph, numbered
from dtrain.network.launcher import job_size, local_store
from dtrain.network.transport import Transport
from dtrain.settings.config import Config

DEFAULT_AGENTS = 10


@dataclass(frozen=True)
class Dataset:
    schema: Schema
    shards: list[Rows]
    """By local agent. In a feature split, only agent 0's labels are real."""
    tests: list[Rows] = field(default_factory=list)
    """The test rows that this rank scores."""
    columns: list[range] = field(default_factory=list)
    """In a feature split, the model's columns that each agent of the graph holds."""
    pooled: Rows | None = None
    """In a feature split of one file, all of it."""

    @cached_property
    def digest(self) -> str:
        return digest_of(self.shards)


def digest_of(shards: list[Rows]) -> str:
    digest = hashlib.sha256()
    for features, labels in shards:
        for array in (features.indptr, features.indices, features.data, labels):
            digest.update(np.ascontiguousarray(array, dtype=np.float64).data)
    return digest.hexdigest()[:16]


def load_graph(config: Config, default_agents: int = DEFAULT_AGENTS) -> nx.Graph:
    """The topology, which also settles the number of agents."""
    if is_named(config.topology) or not Path(config.topology).exists():
        return named_graph(config.topology, config.agents or _count_sites(config.data) or default_agents, config.seed)
    graph = read_graph(Path(config.topology))
    try:
        graph = numbered(graph)
    except InputError as error:
        raise InputError(f"{config.topology}: {error}") from None
    if config.agents not in (None, len(graph)):
        raise InputError(
            f"{config.topology} links {len(graph)} agents, not {config.agents}: drop --agents or add links"
        )
    return graph


def _count_sites(pattern: str) -> int:
    """One more than the highest number among the files, so that a gap shows as a missing file."""
    if "{agent}" not in pattern:
        return 0
    if job_size() > 1 and not local_store():
        raise InputError("a host cannot count the other sites' files: add --agents")
    pieces = str(Path(pattern).expanduser()).split("{agent}")
    form = re.compile(r"(0|[1-9][0-9]*)".join(map(re.escape, pieces)))
    matches = map(form.fullmatch, glob.iglob("*".join(map(glob.escape, pieces))))  # noqa: PTH207
    return 1 + max((int(match[1]) for match in matches if match), default=0)


def load_dataset(config: Config, agents: int, transport: Transport, known: Schema | None = None) -> Dataset:
    """`known` is the schema of a run that this rank returns to."""
    local, by_site = transport.share(agents), "{agent}" in config.data
    by_feature, classify = config.partition == "features", config.table.losses[config.loss].kind.classifies
    if by_site and config.partition not in ("iid", "features"):
        raise InputError("site files are a partition already: drop --partition")
    test = config.test or (config.data if has_test_split(config.data) else None)
    if by_feature and test and "{agent}" in test:
        raise InputError("a feature split is tested on whole rows: give --test one file with all columns")

    def summaries(tables: list[Table]) -> list[Summary]:
        return [each for own in transport.gather([summarise(table, classify) for table in tables]) for each in own]

    tables = transport.together(lambda: read_tables(config.data, config, local))
    files = summaries(tables)
    names = [name for file in files for name in file["names"] or ()]
    # One test file is rank 0's to score. Local ranks that may outlive it have it too.
    scores = "{agent}" in (test or "") or not transport.rank or (config.survive and local_store())
    tests = transport.together(lambda: read_tables(test, config, local, names, test=True) if test and scores else [])
    base = index_base(files + summaries(tests), config.index_base)
    schema, columns = _side_by_side(files, base) if by_site and by_feature else (Schema.agree(files, base), [])
    schema = known or schema
    check_classes(schema, config, config.data)

    def arrange() -> tuple[Dataset, str]:
        held_out = [schema.rows(table) for table in tests]
        if by_site and by_feature:
            shards = [
                _own_columns(table, schema, columns[agent], agent) for agent, table in zip(local, tables, strict=True)
            ]
            return Dataset(schema, shards, held_out, columns), ""
        rows = [schema.rows(table) for table in tables]
        if by_site:
            return Dataset(schema, rows, held_out), ""
        shared = digest_of(rows) if transport.size > 1 else ""
        return replace(partitioned(rows[0], schema, config, agents, local), tests=held_out), shared

    dataset, content = transport.together(arrange)
    insist_on_same({"the content of --data": content}, transport)
    return dataset


def read_tables(
    pattern: str, config: Config, agents: range, wanted: list[str] | None = None, *, test: bool = False
) -> list[Table]:
    """The one file, or those of some agents."""
    regression = not config.table.losses[config.loss].kind.classifies
    options = ReadOptions(config.target, config.encoding, config.decimal, regression=regression, wanted=wanted)
    if "{agent}" not in pattern:
        return [read_source(pattern, options, test=test)]
    return [
        read_source(_of(pattern, a), replace(options, labelled=config.problem != "columns" or not a)) for a in agents
    ]


def partitioned(rows: Rows, schema: Schema, config: Config, agents: int, local: range) -> Dataset:
    """The local agents' parts of pooled rows."""
    features, labels = rows
    if config.partition == "features":
        columns = split_columns(schema.width, agents)
        shards = [(features[:, columns[agent].start : columns[agent].stop], labels) for agent in local]
        return Dataset(schema, shards, columns=columns, pooled=rows)
    parts = split_rows(labels, agents, config.partition, config.seed)
    return Dataset(schema, [(features[parts[agent]], labels[parts[agent]]) for agent in local])


def check_classes(schema: Schema, config: Config, source: str) -> None:
    if schema.classes is None:
        return
    names = listing(map(label_text, schema.classes))
    if len(schema.classes) == 1:
        raise InputError(f"{source} has only one class ({names}): a classifier needs rows of at least two")
    fractional = any(isinstance(label, float) and not label.is_integer() for label in schema.classes)
    takes_two = config.table.losses[config.loss].kind.outputs is LinearLoss.outputs  # a row has one score
    if len(schema.classes) > 2 and (takes_two or fractional):
        fix = (
            "they look like measurements, so use --loss squared"
            if fractional
            else f"the {config.loss} loss takes two, so use --loss softmax"
        )
        raise InputError(f"{source} has {len(schema.classes)} classes ({names}): {fix}")


def _of(pattern: str, agent: int) -> str:
    return pattern.replace("{agent}", str(agent))


def _side_by_side(files: list[Summary], base: int) -> tuple[Schema, list[range]]:
    """The model's columns by site: their own indices where these follow each other, else site after site."""
    for file in files:
        if file["rows"] != files[0]["rows"]:
            raise InputError(
                f"{file['source']} has {file['rows']} rows, but {files[0]['source']} has {files[0]['rows']}: "
                "in a feature split, all sites hold the same rows in the same order"
            )
    widths = [max(file["columns"] - base * file["indexed"], 0) for file in files]
    used = [file for file in files if file["first"] is not None]
    global_indices = bool(used) and all(later["first"] >= earlier["columns"] for earlier, later in pairwise(used))
    ends = [0, *(accumulate(widths, max) if global_indices else accumulate(widths))]
    names = [name for file in files for name in file["names"] or ()]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"two sites have a column {twice!r}: in a feature split, keep it at one")
    schema = Schema(ends[-1], base, names if len(names) == ends[-1] else None, classes_of(files[:1]))
    return schema, [range(*pair) for pair in pairwise(ends)]


def _own_columns(table: Table, schema: Schema, columns: range, agent: int) -> Rows:
    own = Schema(max(table.features.shape[1] - schema.index_base * table.indexed, len(columns)), schema.index_base)
    features: sparse.csr_array = own.features(table)[:, own.width - len(columns) :]
    return features, np.zeros(features.shape[0]) if agent else schema.labels(table)
