"""The panels of the restore widget. Each knows the session, and none knows another."""
