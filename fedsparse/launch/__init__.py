"""From settings to a job, and starting, watching and stopping its local processes."""
