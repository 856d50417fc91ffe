"""Long moves of a run, which can be saved part of the way and shared among workers."""
