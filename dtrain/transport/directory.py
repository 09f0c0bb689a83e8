"""Where this rank listens, and how it learns where its neighbours do. Nothing else depends on how a job was started."""

import errno
import json
import os
import socket
from abc import ABC, abstractmethod
from ipaddress import ip_address
from typing import NamedTuple

import psutil
import torch.distributed as dist

from dtrain.errors import InputError
from dtrain.transport.addresses import Address
from dtrain.transport.launcher import has_launchers_store, host_addresses, job_rank, local_store, store_address
from dtrain.transport.news import News
from dtrain.transport.store import connect, probe


class Listing(NamedTuple):
    address: Address
    token: str | None = None
    """The process that must answer there. A port that the system has picked may since have gone to another job."""


class Directory(ABC):
    """Making one raises an `OSError` while the place where the ranks meet cannot be reached."""

    has_guide = False
    """Whether a rank must first call rank 0, and learns the other addresses from its news."""
    has_leader = True
    """Whether the job is that of rank 0, so that a rank with other terms is the stranger."""
    own_host: str | None = None
    """This rank's address, if it has the same for all neighbours."""

    def listen(self) -> tuple[socket.socket, Address]:
        """Return a listening socket, and the address under which the others reach it."""
        assert self.own_host
        listener = _listen(Address(self.own_host, 0))
        return listener, Address(self.own_host, listener.getsockname()[1])

    def find(self, rank: int, news: News) -> Listing | None:
        record = news.latest.get(rank)
        return Listing(Address.of(record.address), record.token) if record else None

    def publish(self, own: Listing) -> None:  # noqa: B027
        """Let the neighbours `find` this rank."""

    def host_towards(self, neighbour: Address) -> str:
        """Return the address of this host on which data for a neighbour travels."""
        return self.own_host or _host_towards(neighbour)

    @abstractmethod
    def common_store(self, timeout: float) -> dist.Store | None:
        """Return a store that all ranks can reach, if there is one."""


class _HostsFile(Directory):
    has_leader = False

    def __init__(self, addresses: list[Address]) -> None:
        self._addresses = addresses
        self._own = addresses[job_rank()]
        # On its own host, a name often stands for loopback. So a rank that has only a name listens on all interfaces.
        self.own_host = self._own.host if _is_numeric(self._own.host) else None

    def listen(self) -> tuple[socket.socket, Address]:
        return _listen(Address(self.own_host or "", self._own.port)), self._own

    def find(self, rank: int, news: News) -> Listing:
        return Listing(self._addresses[rank])

    def common_store(self, timeout: float) -> None:
        return None


class _LaunchersStore(Directory):
    """Each rank writes its address into the store of torchrun, or into the file of `--processes`."""

    def __init__(self, timeout: float) -> None:
        if path := local_store():
            self.own_host = "127.0.0.1"
            self._store: dist.Store = dist.FileStore(path, -1)
        else:
            probe(store_address()).close()
            self.own_host = _chosen_host() or _host_towards(store_address())
            self._store = connect(store_address(), timeout)

    def find(self, rank: int, news: News) -> Listing | None:
        listing = super().find(rank, news)
        if listing or not self._store.check([_key_of(rank)]):
            return listing
        address, token = json.loads(self._store.get(_key_of(rank)))
        return Listing(Address(*address), token)

    def publish(self, own: Listing) -> None:
        self._store.set(_key_of(job_rank()), json.dumps(own))

    def common_store(self, timeout: float) -> dist.Store:
        return self._store


class _ThroughRank0(Directory):
    """Only the address of rank 0 is known, from `--meet` or `MASTER_ADDR`."""

    has_guide = True

    def __init__(self) -> None:
        self._guide = store_address()
        self.own_host = _chosen_host() or (_host_towards(self._guide) if job_rank() else None)

    def listen(self) -> tuple[socket.socket, Address]:
        return super().listen() if job_rank() else (_listen(Address("", self._guide.port)), self._guide)

    def find(self, rank: int, news: News) -> Listing | None:
        return super().find(rank, news) if rank else Listing(self._guide)

    def common_store(self, timeout: float) -> dist.Store:
        return connect(self._guide, timeout)


def open_directory(timeout: float) -> Directory:
    if addresses := host_addresses():
        return _HostsFile(addresses)
    return _LaunchersStore(timeout) if has_launchers_store() else _ThroughRank0()


def _key_of(rank: int) -> str:
    return f"dtrain/address/{rank}"


def _is_numeric(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


def _listen(address: Address) -> socket.socket:
    """An empty host stands for all interfaces, and port 0 for any that is free."""
    is_dual = not address.host and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if is_dual or ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family, dualstack_ipv6=is_dual)
    except PermissionError:
        raise InputError(f"rank {job_rank()} may not listen on port {address.port}: give it one above 1023") from None
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"port {address.port} is taken on this host, by another program or by a rank {job_rank()} that is "
                "already running: end that one, or give all hosts another port"
            ) from None
        raise InputError(
            f"rank {job_rank()} cannot listen on {address.host}, which is no address of this host: "
            "check --rank and the file of hosts, and that the tunnel is up"
        ) from None


def _host_towards(address: Address) -> str:
    """Return the address of this host from which it reaches another. Connecting a UDP socket sends nothing."""
    family, *_, remote = socket.getaddrinfo(*address, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, socket.SOCK_DGRAM) as route:
        route.connect(remote)
        return str(route.getsockname()[0])


def _chosen_host() -> str | None:
    """Return the address of the interface that `GLOO_SOCKET_IFNAME` names, if it is set."""
    interface = os.environ.get("GLOO_SOCKET_IFNAME", "").split(",")[0]
    if not interface:
        return None
    for family in (socket.AF_INET, socket.AF_INET6):
        for each in psutil.net_if_addrs().get(interface, []):
            if each.family == family:
                return str(each.address)
    raise InputError(f"GLOO_SOCKET_IFNAME names {interface}, but no such interface has an address here: unset it")
