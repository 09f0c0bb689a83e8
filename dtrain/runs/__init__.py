"""The one training loop, and all that surrounds a run: stopping, its folder, checkpoints and its ranks."""
