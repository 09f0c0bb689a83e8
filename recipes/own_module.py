"""An ordinary module in an ordinary minibatch loop, with one agent per rank.

torchrun --nproc-per-node 4 recipes/own_module.py
"""

import os

import networkx as nx
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, RandomSampler, TensorDataset

from dtrain import Network, mean_model
from dtrain.optim import GradientTracking
from dtrain.penalties import L1

ROUNDS = 600

network = Network(nx.cycle_graph(int(os.environ.get("WORLD_SIZE", 1))))
(agent,) = network.agents
x, y = map(torch.from_numpy, load_digits(return_X_y=True))
x = x.float() / 16
own = TensorDataset(x[agent : 1400 : network.size], y[agent : 1400 : network.size])

torch.manual_seed(0)  # all agents start from the same network
model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
groups = [
    {"params": [model[0].weight, model[2].weight], "penalty": L1(1e-4)},
    {"params": [model[0].bias, model[2].bias]},
]
optimizer = GradientTracking(groups, network, lr=0.1, momentum=0.9)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, ROUNDS)

# Every rank must take the same number of steps, however many rows it has.
for inputs, labels in DataLoader(own, 32, sampler=RandomSampler(own, num_samples=32 * ROUNDS)):
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(inputs), labels).backward()
    optimizer.step()
    scheduler.step()

shipped = mean_model(model, network)
if agent == 0:
    print(f"test accuracy of the mean model: {(shipped(x[1400:]).argmax(1) == y[1400:]).float().mean():.3f}")
