"""From settings to a problem that all ranks agree on."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import networkx as nx

from dtrain.data.columns.missing import usable
from dtrain.devices import check_usable
from dtrain.problems.adjusting import adjusted
from dtrain.problems.disclosure import disclosure_of
from dtrain.problems.kinds import build_problem
from dtrain.problems.loading import Source, dealt_tables, source_of
from dtrain.problems.problem import Problem, device_of
from dtrain.problems.rows.estimable import estimable_problem
from dtrain.runs.checkpoints import Checkpoints
from dtrain.runs.facts import RELEASED_ROWS, Facts, file_facts, graph_facts, phrased, shared_facts
from dtrain.runs.folder import RunFolder
from dtrain.runs.path import placeholder
from dtrain.runs.tuning import CHECKPOINTS
from dtrain.settings.config import Config
from dtrain.settings.conflicts import problem_conflicts, refuse
from dtrain.transport.launcher import job_rank, job_size
from dtrain.transport.transport import Transport, check_agents_for, share_of


def prepare(config: Config, transport: Transport, source: Source | None = None) -> tuple[Problem, Facts]:
    """Build the problem, and return it with the facts about its files that ranks and checkpoints must share.

    The default `source` is the files that the settings name. If cross-validation is to choose a penalty's strength, the
    problem has a placeholder for it.
    """
    source = source or source_of(config)
    facts: Facts = {}

    def build(config: Config) -> Problem:
        nonlocal facts
        problem, facts = _read_problem(replace(source, config=config), transport)
        return problem

    problem = estimable_problem(build, config)
    return problem, facts


def _read_problem(source: Source, transport: Transport) -> tuple[Problem, Facts]:
    """Do what `prepare` does, but keep all columns, even those whose coefficients have no estimate."""
    config = placeholder(source.config)
    with transport.agreement.confirming():
        refuse(problem_conflicts(config))
        transport.agreement.locally(lambda: check_usable(device_of(config)))
        graph = _agreed_graph(source, transport)
        held = transport.share(len(graph))
        disclosure = disclosure_of(source.config)
        disclosure = transport.agreement.locally(lambda: disclosure.resuming(lambda: _resumed_digest(config, held)))
        dataset = adjusted(source.load_dataset(len(graph), disclosure, transport), config, transport)
        # The facts are computed before the problem is built, so that its collectives carry their comparison too.
        facts = transport.agreement.locally(lambda: file_facts(config, graph, dataset.digest, held))
        transport.agreement.insist_on_same(phrased(shared_facts(facts, config)))
        if dataset.digest_of_released:
            facts[RELEASED_ROWS] = dataset.digest_of_released
        return build_problem(config, graph, dataset, transport), facts


def _agreed_graph(source: Source, transport: Transport) -> nx.Graph:
    graph = transport.agreement.locally(source.graph)
    transport.agreement.insist_on_same(phrased(graph_facts(graph)))
    check_agents_for(transport.size, len(graph))
    return graph


def _resumed_digest(config: Config, agents: range) -> str:
    """Return the hash of these agents' released rows from a run's checkpoints, or "" if there is none.

    A run that cannot be resumed is refused here, before its set-up sends anything.
    """
    path = Path(config.out or "")
    if not any(path.glob("checkpoints/*.npz")):
        RunFolder.refuse_finished(path)
    for name in ("checkpoints", CHECKPOINTS):
        checkpoints = Checkpoints(path / name, agents, {}, Transport())  # The hash stays at this rank.
        checkpoints.check_layout()
        if stored := checkpoints.stored_facts([RELEASED_ROWS]):
            return str(stored[RELEASED_ROWS])
    return ""


def check_own_files(config: Config) -> Iterator[str]:
    """Yield what this rank reads and, if the disclosure has rules, what it would change and disclose."""
    source = source_of(config)
    disclosure = disclosure_of(config)
    count = len(source.graph())
    agents = share_of(job_rank(), job_size(), count)
    tables = source.read(agents)
    for table in tables:
        yield f"reads: {table.source}, {table.features.shape[0]:,} rows"
    if not disclosure.has_rules:
        return
    tables = [usable(table, config.missing) for table in tables]
    if not source.is_per_site and (job_size() > 1 or config.sites):
        tables = dealt_tables(tables[0], disclosure, count, agents)
    for agent, table in zip(agents, tables, strict=False):  # A site that checks its file alone is agent 0.
        yield from disclosure.preview(table, agent)
