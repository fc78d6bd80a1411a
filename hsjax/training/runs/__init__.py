"""The run folder: planning a run, and all that it stores."""
