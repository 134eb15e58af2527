"""Running unattended: checkpoints, stopping on request, progress, and one writer for each output."""
