"""What everything runs on: devices, batches, autograd and calls to users' code."""
