"""The graph that a configuration describes."""

import glob
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import networkx as nx

from dtrain.data.formats.structure import read_graph
from dtrain.data.text.words import alike, comparison_key, natural_key
from dtrain.errors import InputError, listing
from dtrain.network.graphs import check_connected, is_named, named_graph, numbered
from dtrain.objects import Described
from dtrain.problems.mixing import NODE, warn_of_own_weights, with_mixing_matrix
from dtrain.settings.config import Config, built_in_value
from dtrain.transport.launcher import job_size, local_store

DEFAULT_AGENTS = 10


def load_graph(
    config: Config, sites: Sequence[str] = (), default_agents: Callable[[], int] = lambda: DEFAULT_AGENTS
) -> nx.Graph:
    """Return the graph, which also settles the number of agents. If the rows name their `sites`, each is one agent."""
    agents = agreed_count(config, sites) if sites else config.agents
    is_directed = built_in_value(config, "directed")
    if isinstance(config.topology, Described):
        graph = _given_graph(config.topology.value, is_directed, agents, sites)
    elif not is_named(config.topology) and Path(config.topology).exists():
        graph = _graph_in_file(config, is_directed, agents, sites)
    else:
        graph = named_graph(config.topology, agents or default_agents(), config.seed)
        if is_directed and not graph.is_directed():
            raise InputError(
                f"--directed is for a graph's file, and {config.topology} has two-way links: drop it, or give "
                "--topology a file or directed-ring"
            )
    return with_mixing_matrix(graph, config, sites)


def _given_graph(graph: nx.Graph, is_directed: bool, agents: int | None, sites: Sequence[str]) -> nx.Graph:
    if is_directed and not graph.is_directed():
        raise InputError("the option 'directed' is for a graph's file: leave it out, and pass a networkx.DiGraph")
    try:
        sorted(graph)
    except TypeError:
        raise InputError("the graph's nodes cannot be sorted: name all by numbers, or all by text") from None
    graph = in_order_of_sites(graph, sites)
    if agents not in (None, len(graph)):
        raise InputError(f"the graph has {len(graph)} nodes for {agents} agents or sites: give it one each")
    return graph


def has_arrows(config: Config) -> bool:
    """Whether the settings give a directed graph, as a file or as an object."""
    is_digraph = isinstance(config.topology, Described) and config.topology.value.is_directed()
    return bool(is_digraph or built_in_value(config, "directed"))


def agreed_count(config: Config, names: Sequence[str]) -> int:
    """Return the number of agents for sites with these names, and refuse an `--agents` that differs."""
    for group in alike(names):
        warnings.warn(
            f"the sites {listing(map(repr, group))} differ only in spelling, and count as different sites; spell them "
            "alike if they are the same",
            stacklevel=2,
        )
    if config.agents not in (None, len(names)):
        raise InputError(f"there are {len(names)} sites ({listing(names)}), not {config.agents}: drop --agents")
    return len(names)


def in_order_of_sites(graph: nx.Graph, sites: Sequence[str]) -> nx.Graph:
    """Number the nodes as the sites of the same name. Nodes that only count, from 0 or 1, are taken in order."""
    check_connected(graph)
    graph = graph.copy()
    nx.set_node_attributes(graph, {node: node for node in graph}, NODE)
    for attribute in ("name", "label"):  # igraph and D3 number their nodes, and keep the names beside that.
        names = nx.get_node_attributes(graph, attribute)
        distinct = {str(name) for name in names.values()}
        if len(distinct) == len(graph) and distinct & set(sites):
            graph = nx.relabel_nodes(graph, {node: str(name) for node, name in names.items()})
            break
    counts = ({*range(len(graph))}, {*range(1, len(graph) + 1)})
    if not sites or set(graph) in counts:
        return numbered(graph)
    by_key = {comparison_key(site): agent for agent, site in enumerate(sites)}
    by_name = {site: agent for agent, site in enumerate(sites)}
    agents = {node: by_name.get(str(node), by_key.get(comparison_key(str(node)))) for node in graph}
    unmatched_nodes = [repr(str(node)) for node, agent in agents.items() if agent is None]
    unmatched_sites = [repr(site) for agent, site in enumerate(sites) if agent not in agents.values()]
    if len(unmatched_nodes) == len(graph):
        pairs = (f"{node} is {site}" for node, site in zip(sorted(graph), sites, strict=False))
        warnings.warn(
            f"no node of the graph has the name of a site, so they are paired in sorted order: {listing(pairs)}",
            stacklevel=2,
        )
        return numbered(graph)
    if unmatched_sites:
        others = f", and no site is called {listing(unmatched_nodes)}" if unmatched_nodes else ""
        raise InputError(f"the site {listing(unmatched_sites)} has no node{others}: name each node as its site")
    if len(graph) > len(sites):
        extra = [repr(str(node)) for node in graph if str(node) not in by_name]
        raise InputError(f"no site is called {listing(extra)}: give the graph one node for each site, and no other")
    return numbered(nx.relabel_nodes(graph, agents))


def _graph_in_file(config: Config, is_directed: bool, agents: int | None, sites: Sequence[str]) -> nx.Graph:
    name = config.topology
    graph = read_graph(Path(name), is_directed)
    warn_of_own_weights(graph, config)
    try:
        graph = in_order_of_sites(graph, sites)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if agents not in (None, len(graph)):
        fix = "give it a node for each site" if sites else "drop --agents or add links"
        raise InputError(f"{name} links {len(graph)} agents, not {agents}: {fix}")
    return graph


def count_site_files(pattern: str) -> int:
    """Return one more than the site files' highest number, so that a skipped number shows as a missing file."""
    if job_size() > 1 and not local_store():
        raise InputError("a host cannot count the other sites' files: add --agents")
    numbers = {int(digits) for digits in _site_files(pattern) if digits == str(int(digits))}
    if not numbers and job_size() > 1:  # One process says more when it reads the file.
        raise InputError(f"there is no {pattern.replace('{agent}', '0')}: check the path")
    if numbers and 0 not in numbers:
        raise InputError(
            f"there is no {pattern.replace('{agent}', '0')}: site files are numbered from 0, and these from "
            f"{min(numbers)}; rename the last one, or all"
        )
    return 1 + max(numbers, default=0)


def check_unread_files(config: Config, agents: int) -> None:
    """Refuse a site file that no agent would read. If `--agents` asks for so few agents, only warn of it."""
    read = {str(agent) for agent in range(agents)}
    unread = [name for digits, name in _site_files(config.data).items() if digits not in read]
    if not unread:
        return
    names = listing(sorted(unread, key=natural_key))
    cause = f"the {agents} agents read the files numbered 0 to {agents - 1}, and not {names}"
    if not config.agents:
        raise InputError(
            f"{cause}: number the files from 0 and give the graph a node for each, or leave those out with "
            f"--agents {agents}"
        )
    warnings.warn(cause, stacklevel=2)


def _site_files(pattern: str) -> dict[str, str]:
    """Return the files that have digits in the place of `{agent}`, by those digits."""
    first, *others = str(Path(pattern).expanduser()).split("{agent}")
    file_name = re.compile(re.escape(first) + "([0-9]+)" + r"(?:\1)".join(map(re.escape, others)))
    wildcard = "*".join(map(glob.escape, [first, *others]))
    matches = map(file_name.fullmatch, glob.iglob(wildcard))  # noqa: PTH207
    return {match[1]: match[0] for match in matches if match}
