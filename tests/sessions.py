"""Driving the restore widget's state without a window."""

import time

import napari_tv as tv
from napari_tv.viewer.state.session import Session


def opened(viewer, kind=tv.ROF):
    session = Session(viewer, kind)
    session.settings.is_plotted = False
    session.open()
    return session


def settle(session, *commands):
    """Carry out the commands, and after each wait until nothing is left to do."""
    for command in commands or [bool]:
        command()
        end = time.monotonic() + 120
        while not session.tasks.is_idle:
            assert time.monotonic() < end
            session.tasks.poll()
            time.sleep(0.0005)


def close(session):
    running = list(session.tasks.running)
    session.close()
    for task in running:
        task.join()
