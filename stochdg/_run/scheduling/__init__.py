"""Many paths over many ranks, with checkpoints."""
