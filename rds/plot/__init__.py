"""Pictures of results. Importing a module of this package imports matplotlib."""
