"""What every layer shares: fields, ranges, statuses, labels, printing and calendars."""
