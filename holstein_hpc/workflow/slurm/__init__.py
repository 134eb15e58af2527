"""Batch scripts, questions to the scheduler, and stopping a job in good order."""
