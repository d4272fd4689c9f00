"""The run folder: where a job starts from, its checkpoints, and its result file."""
