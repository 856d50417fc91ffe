"""What any program needs: checks of arguments, progress, threads and files."""
