"""The bridge to the workflow: each job's command line and cost, and the tasks that it runs."""
