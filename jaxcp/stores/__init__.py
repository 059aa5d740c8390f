"""Our own formats: results, estimates, schedules and their locks."""
