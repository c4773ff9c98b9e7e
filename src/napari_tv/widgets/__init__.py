"""The dock widgets: the only place with Qt."""
