"""One call: its options checked, its run made, and its result shown."""
