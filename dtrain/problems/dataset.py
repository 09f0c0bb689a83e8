"""The data of a run: each rank reads its own files, and all agree on how to read them."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse, special

from dtrain.answers.standard_errors import Units
from dtrain.data.columns.missing import unusable_rows, without
from dtrain.data.columns.reading import read_source
from dtrain.data.columns.table import SiteTable
from dtrain.data.encoding.agreement import SideBySide, index_base, one_below_another
from dtrain.data.encoding.schema import Schema
from dtrain.data.formats.options import ReadOptions
from dtrain.data.formats.sources import has_test_split
from dtrain.data.rows import Features, Rows, row_chunks
from dtrain.data.sites.partition import deal_rows, split_columns
from dtrain.errors import InputError
from dtrain.network.launcher import local_store
from dtrain.network.transport import Transport
from dtrain.problems.agreement import check_classes, coding_of, summaries, usable, usable_side_by_side
from dtrain.problems.centring import Moments
from dtrain.settings.config import Config


class Binomial(NamedTuple):
    """What is known of the local rows of proportions before each became a row for each class."""

    rows: int
    log_coefficients: float
    """The sum of the logarithms of the binomial coefficients, a constant of the log-likelihood."""
    has_fractional_trials: bool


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
    digest: str = ""
    """Of the shards as they were read, and of what has been done to them since."""
    has_tests: bool = False
    """Whether any rank has test rows."""

    binomial: Binomial | None = None
    site_names: list[str] = field(default_factory=list)
    """With `--sites`, each agent's value."""

    @property
    def has_fractional_weights(self) -> bool:
        """Among the local rows."""
        if self.binomial:
            return self.binomial.has_fractional_trials
        return any((shard.counts() % 1).any() for shard in self.shards)

    def units(self, are_clusters: bool) -> Units:
        """The local rows that are independent of each other."""
        numbers = []
        count = 0
        for shard in self.shards:
            own = shard.cluster_numbers()
            numbers.append(count + own)
            count += own.max() + 1
        of_rows = np.concatenate(numbers)
        return Units(of_rows, self.binomial.rows if self.binomial else len(of_rows), are_clusters)

    def without_tests(self) -> "Dataset":
        return replace(self, tests=[], has_tests=False)

    def moments(self, transport: Transport) -> Moments:
        """A collective."""
        if not self.columns:
            return Moments.of(self.shards, transport)
        parts = transport.locally(lambda: [Moments.of([shard], Transport()) for shard in self.shards])
        table = np.zeros((4, self.schema.width + 1))
        for agent, part in zip(transport.share(len(self.columns)), parts, strict=True):
            own = self.columns[agent]
            moments = np.array([part.means, part.deviations, part.densities, part.holders])
            table[:, own.start : own.stop] = moments[:, :-1]
            table[:, -1] += moments[:, -1] * (agent == 0)
        means, deviations, densities, holders = transport.reduce(torch.from_numpy(table)).numpy()
        return Moments(means, deviations, densities, holders, parts[0].rows)


def load_dataset(config: Config, agents: int, transport: Transport, known: Schema | None = None) -> Dataset:
    """`known` is the schema of a run that this rank returns to."""
    local, by_site, by_feature = transport.share(agents), "{agent}" in config.data, config.partition == "features"
    if by_site and config.partition not in ("iid", "features"):
        raise InputError("site files are a partition already: drop --partition")
    test = config.test or (config.data if has_test_split(config.data) else "")
    if by_feature and "{agent}" in test:
        raise InputError("a feature split is tested on whole rows: give --test one file with all columns")

    tables = transport.locally(lambda: read_tables(config.data, config, local))
    tables = (usable_side_by_side if by_site and by_feature else usable)(tables, config.missing, transport)
    site_names = tables[0].site_names
    files = summaries(tables, _has_classes(config), transport)
    files = files if by_site else files[:1]

    def agree(base: int) -> tuple[Schema, SideBySide | None]:
        sites = SideBySide(files, base, coding_of(config)) if by_site and by_feature else None
        return known or (sites.schema if sites else one_below_another(files, base, coding_of(config))), sites

    schema, sites = agree(index_base(files, config.index_base))
    check_classes(schema, config, config.data, sum(file.rows for file in files))
    # One test file is rank 0's to score. Local ranks that may outlive it have it too.
    scores = test and ("{agent}" in test or not transport.rank or (config.survive and local_store()))
    tests = transport.locally(lambda: read_tables(test, config, local, schema) if scores else [])
    tests = usable(tests, config.missing, transport)
    indexed = summaries([table for table in tests if table.indexed], False, transport)
    if (base := index_base(files + indexed, config.index_base)) != schema.index_base:
        schema, sites = agree(base)

    def arrange() -> tuple[Dataset, str]:
        shared = ""
        if sites:
            labels = [np.zeros(files[0].rows) if a else schema.labels(t) for a, t in zip(local, tables, strict=True)]
            shards = [*map(Rows, map(sites.own_columns, tables, local), labels)]
            dataset = Dataset(schema, shards, columns=sites.columns)
        elif by_site:
            shards = [schema.rows(table, is_training=True) for table in tables]
            if schema.has_times:
                shards = [
                    shard._replace(sites=np.full(len(shard.labels), a)) for a, shard in zip(local, shards, strict=True)
                ]
            dataset = Dataset(schema, shards)
        else:
            rows = schema.rows(tables.pop(), is_training=True)
            shared = digest_of([rows]) if transport.size > 1 else ""
            dataset = partitioned(rows, schema, config, agents, local)
        return replace(dataset, tests=[*map(schema.rows, tests)], digest=digest_of(dataset.shards)), shared

    dataset, content = transport.locally(arrange)
    transport.insist_on_same({"the content of --data": content})
    return adjusted(replace(dataset, has_tests=bool(test), site_names=site_names), config, transport)


def read_tables(pattern: str, config: Config, agents: range, model: Schema | None = None) -> list[SiteTable]:
    """The one file, or those of some agents. With a `model`, they are for testing it."""
    check_roles(config)
    regression = not _has_classes(config)
    recall = (lambda: model.encoder.trained) if model else None
    options = ReadOptions.of(config, regression=regression, recall=recall, of_a_site="{agent}" in pattern)
    if not options.of_a_site:
        return [read_source(pattern, options, test=bool(model))]
    tables = []
    for agent in agents:
        if config.problem == "columns":
            options = replace(options, labelled=agent == 0, keeps_empty_rows=True)
        tables.append(read_source(pattern.replace("{agent}", str(agent)), replace(options, site=str(agent))))
    return tables


def read_site_names(config: Config) -> list[str]:
    """The values of the column of `--sites`, among the rows that training uses."""
    (table,) = read_tables(config.data, config, range(0))
    return without(table, unusable_rows(table, config.missing)).site_names


def check_roles(config: Config) -> None:
    """Refuse columns and labels that the loss has no use for, and ask for those that it needs."""
    kind = config.loss_kind
    if not kind.classifies and (config.class_weight or (config.positive and not kind.is_of_times)):
        raise InputError(
            f"the {config.loss} loss has no classes: drop --positive and --class-weight, or use --loss logistic"
        )
    if config.exposure and kind.link != "log":
        raise InputError("--exposure multiplies a rate, so it needs --loss poisson: use --offset for another loss")
    if config.time and not kind.is_of_times:
        raise InputError("--time is for survival times: add --loss cox")
    if kind.is_of_times and config.problem != "rows":
        raise InputError(f"the {config.loss} loss needs whole rows at each agent: drop --partition")
    if kind.is_of_times and not config.time:
        raise InputError(
            f"the {config.loss} loss needs times: name their column with --time, and the event's with --target"
        )
    if kind.is_of_times and config.site_effects:
        raise InputError(f"the {config.loss} loss gives each site a baseline hazard already: drop --site-effects")


def _has_classes(config: Config) -> bool:
    """Whether the labels are read as such. With `--positive`, events are."""
    return bool(config.loss_kind.classifies or config.positive)


def partitioned(rows: Rows, schema: Schema, config: Config, agents: int, local: range) -> Dataset:
    """The local agents' parts of pooled rows."""
    rows = Rows(*rows)
    if config.partition == "features":
        if rows.weights is not None:
            raise InputError("weights need whole rows at each agent: choose another partition than features")
        columns = split_columns(schema.width, agents)
        shards = [Rows(rows.features[:, columns[agent].start : columns[agent].stop], rows.labels) for agent in local]
        return Dataset(schema, shards, columns=columns, pooled=rows)
    if rows.times is not None and rows.sites is None and agents > 1:
        raise InputError(
            f"the {config.loss} loss compares rows within each site, so dealing them out would change the model: "
            "name the column of the sites with --sites, give a file for each site, or pass --agents 1"
        )
    parts = deal_rows(rows.labels, rows.sites, rows.clusters, agents, config.partition, config.seed)
    return Dataset(schema, rows.deal([parts[agent] for agent in local]))


def adjusted(dataset: Dataset, config: Config, transport: Transport) -> Dataset:
    """With `--standardize` and `--class-weight` done: a collective, unless the schema has their numbers."""
    if dataset.schema.has_proportions:
        dataset = _by_class(dataset)
    if config.loss_kind.is_of_errors:  # an offset is then a part of the target
        shards = [
            s if s.offsets is None or s.offsets.ndim > 1 else s._replace(labels=s.labels - s.offsets, offsets=None)
            for s in dataset.shards
        ]
        dataset = replace(dataset, shards=shards)
    if config.standardize:
        dataset = _standardized(dataset, transport)
    return _balanced(dataset, transport) if config.class_weight else dataset


def digest_of(shards: list[Rows]) -> str:
    digest = hashlib.sha256()
    for features, *others in shards:
        for array in (*_as_sparse(features), *(each for each in others if each is not None)):
            digest.update(np.ascontiguousarray(array, dtype=np.float64).data)
    return digest.hexdigest()[:16]


def _as_sparse(features: Features) -> Iterator[np.ndarray]:
    """The three arrays of its CSR form, in pieces: checkpoints hold their digest, however the matrix is stored."""
    if isinstance(features, np.ndarray):
        yield np.r_[0, np.count_nonzero(features, axis=1).cumsum()]
        chunks = row_chunks(features)
        places = np.tile(np.arange(features.shape[1], dtype=np.float64), (len(chunks[0]), 1))
        for sources in ([places] * len(chunks), chunks):
            for source, chunk in zip(sources, chunks, strict=True):
                yield source[: len(chunk)] if chunk.all() else source[: len(chunk)][chunk != 0]
    else:
        yield from (features.indptr, features.indices, features.data)


def _by_class(dataset: Dataset) -> Dataset:
    """Each row of proportions as one for its successes and one for its failures, which stay one cluster."""

    def split(rows: Rows) -> Rows:
        count = len(rows.labels)
        weights = np.concatenate([rows.counts() * (1 - rows.labels), rows.counts() * rows.labels])
        kept = np.flatnonzero(weights)
        doubled = rows._replace(clusters=rows.cluster_numbers()).take(kept % count)
        return doubled._replace(labels=kept // count, weights=weights[kept])

    trials = np.concatenate([shard.counts() for shard in dataset.shards])
    successes = trials * np.concatenate([shard.labels for shard in dataset.shards])
    logs = special.gammaln(trials + 1) - special.gammaln(successes + 1) - special.gammaln(trials - successes + 1)
    return replace(
        dataset,
        shards=[*map(split, dataset.shards)],
        tests=[*map(split, dataset.tests)],
        binomial=Binomial(len(trials), float(logs.sum()), bool((trials % 1).any())),
    )


def _standardized(dataset: Dataset, transport: Transport) -> Dataset:
    if (stored := dataset.schema.scales) is None:
        moments = dataset.moments(transport)
        stored = np.where(moments.is_constant, 1, moments.deviations)[:-1].tolist()
    factors = 1 / np.array(stored)

    def scaled(rows: Rows, columns: range = range(len(factors))) -> Rows:
        own, features = factors[columns.start : columns.stop], rows.features
        return rows._replace(
            features=features * own if isinstance(features, np.ndarray) else features @ sparse.diags_array(own)
        )

    owned = [dataset.columns[agent] for agent in transport.share(len(dataset.columns))]
    return replace(
        dataset,
        schema=replace(dataset.schema, scales=stored),
        shards=[*map(scaled, dataset.shards, owned)] if owned else [*map(scaled, dataset.shards)],
        pooled=dataset.pooled and scaled(dataset.pooled),
        digest=f"{dataset.digest}, standardized",
    )


def _balanced(dataset: Dataset, transport: Transport) -> Dataset:
    if (stored := dataset.schema.class_weights) is None:
        classes = len(dataset.schema.classes or ())
        own = sum(np.bincount(shard.labels, shard.counts(), classes) for shard in dataset.shards)
        totals = transport.reduce(torch.as_tensor(own)).numpy()
        stored = (totals.mean() / np.where(totals > 0, totals, np.inf)).tolist()
    return replace(
        dataset,
        schema=replace(dataset.schema, class_weights=stored),
        shards=[shard._replace(weights=shard.counts() * np.array(stored)[shard.labels]) for shard in dataset.shards],
        digest=f"{dataset.digest}, balanced",
    )
