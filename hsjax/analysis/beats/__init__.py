"""What a screened recording's beats hold: the murmur's timing and grade, and the measurements of each beat."""
