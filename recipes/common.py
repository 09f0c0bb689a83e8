"""What the experiment scripts share. Their plots go to runs/."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def iterates(solver, loss, rounds):
    """Every agent's variable after each round."""

    def closure():
        solver.zero_grad()
        loss().sum().backward()

    for _ in range(rounds):
        solver.step(closure)
        yield loss.weight.detach().numpy().copy()


def errors(solver, loss, optimum, rounds, goal=0.0):
    """The relative error after each round, until it reaches `goal` or explodes."""
    optimum, found = np.broadcast_to(optimum, loss.weight.shape), []
    for x in iterates(solver, loss, rounds):
        found.append(np.linalg.norm(x - optimum) / np.linalg.norm(optimum))
        if not goal < found[-1] < 1e6:
            break
    return found


def outcome(curve, goal, every=1):
    rounds = f"{every * len(curve)} rounds"
    return rounds if curve[-1] <= goal else f"{curve[-1]:.1e} after {rounds}"


def panels(rows, columns):
    figure = Figure(figsize=(5 * columns, 4 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def draw(axes, title, curves, goal, measure="relative error", every=1):
    """Plot named curves of errors, taken `every` so many rounds, and print how each ended."""
    print(title)
    for name, curve in curves.items():
        print(f"  {name:36}{outcome(curve, goal, every)}")
        axes.semilogy(every * np.arange(1, len(curve) + 1), curve, label=name)
    axes.set(title=title, xlabel="round", ylabel=measure)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


def save(figure, script):
    path = Path("runs", Path(script).stem + ".png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"plot: {path}")
