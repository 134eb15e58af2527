"""Speed and memory beside the alternatives. Run `make bench`, or `python -m benchmarks NAME...`."""
