"""The links carry a device's tensors, and work beside a process group that has no CPU backend."""

import os
import time

import networkx as nx
import numpy as np
import pytest
import torch
import torch.distributed as dist

from dtrain import Network
from dtrain.errors import PeerLostError
from dtrain.transport.channel import BUFFER_BYTES
from dtrain.transport.hashes import digest
from dtrain.transport.joining import transport_of, world
from dtrain.transport.ledger import Kind
from dtrain.transport.mailbox import Mailbox
from tests import stand_in
from tests.ranks import on_ranks

# A longer message comes after a long one and before another, so that a buffer both grows and is used again.
ROWS = (0, 1, 5, BUFFER_BYTES // 8, BUFFER_BYTES // 2, BUFFER_BYTES // 4)


def numbers(rank, rows, dtype=torch.float64):
    """They are whole, so every order of a sum gives the same. The tensor is not contiguous."""
    return torch.randint(40, (3, rows), generator=torch.Generator().manual_seed(rank + rows)).to(dtype).T


def check(found, expected, device):
    assert found.device == device
    assert found.dtype == expected.dtype
    assert torch.equal(found.cpu(), expected)


def exchanging(device):
    transport = world()
    device = torch.device("cpu") if transport.rank == 2 else device
    peers = {0, 1, 2} - {transport.rank}
    received = []
    for rows in ROWS:
        for dtype in (torch.float64, torch.bfloat16, torch.bool):
            outgoing = {peer: numbers(3 * transport.rank + peer, rows, dtype).to(device) for peer in peers}
            incoming = {peer: torch.empty(rows, 3, dtype=dtype, device=device) for peer in peers}
            transport.exchange(outgoing, incoming)
            received += [(incoming[peer], numbers(3 * peer + transport.rank, rows, dtype)) for peer in peers]
    for found, expected in received:
        check(found, expected, device)


def test_ranks_on_the_device_and_on_the_cpu_exchange_messages_of_any_length(device):
    on_ranks(3, exchanging, device)


def filling_the_start(device):
    transport = world()
    peer = 1 - transport.rank
    for rows in ROWS[1:]:
        room = torch.zeros(rows + 2, 3, dtype=torch.float64, device=device)
        transport.exchange({peer: numbers(transport.rank, rows).to(device).requires_grad_()}, {peer: room})
        check(room, torch.cat([numbers(peer, rows), torch.zeros(2, 3)]), device)


def test_a_shorter_message_fills_the_start_of_its_tensor(device):
    on_ranks(2, filling_the_start, device)


def check_sums(transport, device):
    sums = transport.sums
    for rows in (1, 1000, BUFFER_BYTES // 16):
        shares = [numbers(rank, rows) for rank in range(transport.size)]
        own = shares[transport.rank].to(device)
        check(sums.reduce(own), sum(shares), device)
        check(sums.in_background(own, kind=Kind.USERS_OWN).result(), sum(shares), device)
        on_device, on_cpu = (sums.start(each, kind=Kind.USERS_OWN) for each in (own, 2 * own.cpu()))
        while on_device.total is None:
            sums.advance()
        check(on_device.total, sum(shares), device)
        check(on_cpu.total, 2 * sum(shares), torch.device("cpu"))
        check(own, shares[transport.rank], device)


def summing(device):
    transport = world()
    check_sums(transport, device)
    with transport.sums.masking():
        check_sums(transport, device)
    shares = torch.stack([numbers(rank, 7) for rank in range(4)])
    check(transport.sums.reduce(shares[transport.rank].to(device), "max"), shares.amax(0), device)
    joined = transport.sums.concatenate(torch.arange(transport.rank, device=device))
    check(joined, torch.tensor([0, 0, 1, 0, 1, 2]), device)


def test_plain_and_masked_sums_come_back_on_the_device(device):
    on_ranks(4, summing, device)


def mailing(device):
    transport = world()
    peer = 1 - transport.rank
    for rows in ROWS[1:]:
        mailbox = Mailbox(transport.links, [peer])
        mailbox.send({peer: numbers(transport.rank, rows).contiguous().to(device)})
        while not (arrived := mailbox.take(True)[0]):
            pass
        assert torch.equal(arrived[peer].view(torch.float64).view(rows, 3), numbers(peer, rows))


def test_asynchronous_messages_may_come_from_a_device(device):
    on_ranks(2, mailing, device)


def test_a_hash_does_not_depend_on_the_device(device):
    assert digest([numbers(0, 5).to(device)]) == digest([numbers(0, 5)])


def make_group(backend):
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    dist.init_process_group(backend, f"file://{os.environ['DTRAIN_STORE']}", rank=rank, world_size=size)
    return rank


def beside_a_group(backend, device):
    rank = make_group(backend)
    pair = dist.new_group([1, 3])
    totals = []
    # Only its members use the pair. A second user of a group shares the links of the first.
    for group in (None, pair, None) if rank in (1, 3) else (None, None):
        transport = Network(nx.cycle_graph(4), group=group).transport
        total = transport.sums.reduce(torch.full((BUFFER_BYTES,), 10.0**rank, device=device))
        assert total.device == device
        totals += total.cpu().unique().tolist()
    inbox = torch.zeros(1, device=device)
    world().exchange({3 - rank: inbox + rank}, {3 - rank: inbox})  # The tree has neither of these links.
    dist.destroy_process_group()
    return [*totals, float(inbox)]


NEEDS_NCCL = pytest.mark.skipif(not (stand_in.IS_REAL and dist.is_nccl_available()), reason="NCCL needs CUDA")


@pytest.mark.parametrize("backend", ["gloo", "cuda:gloo", pytest.param("nccl", marks=NEEDS_NCCL)])
def test_a_users_group_needs_no_cpu_backend(backend, device):
    expected = [[1111, 1111, 3], [1111, 1010, 1111, 2], [1111, 1111, 1], [1111, 1010, 1111, 0]]
    np.testing.assert_equal(on_ranks(4, beside_a_group, backend, device), expected)


def waiting_in_vain():
    if make_group("cuda:gloo"):
        return None
    began = time.monotonic()
    with pytest.raises(PeerLostError, match="rank 0 lost touch with rank 1"):
        transport_of(None, timeout=0.5).sums.reduce(torch.ones(1))
    return time.monotonic() - began


def test_a_link_beside_a_group_is_awaited_no_longer_than_the_timeout():
    assert on_ranks(2, waiting_in_vain)[0] < 30
