"""What long work needs: other machines to run on, and a store to resume from."""
