"""`make bench`: measure dtrain against its targets, and write docs/performance.md."""
