"""The application: plant file, jobs, command line and report."""
