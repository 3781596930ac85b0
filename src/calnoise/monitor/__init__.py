"""What the summaries say of each mission: its tables, its verdicts and its alarms."""
