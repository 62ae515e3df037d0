"""What makes a method a `torch.optim.Optimizer`: base classes, closures, checkpoints and shards."""
