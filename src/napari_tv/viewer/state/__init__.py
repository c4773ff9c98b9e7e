"""The state of a dock widget, as evented models without Qt.

A `Session` holds all of it and takes the commands. Panels show its models and send it commands,
and no panel knows another.
"""
