"""What is asked of margins beyond the day's call: a room for each question."""
