"""Making the solvers of all tiles take the same steps."""

from dataclasses import dataclass, field


@dataclass
class StepLog:
    """The values that a solver measures in its image to set its step sizes, and how long it ran.

    With a PSF the energy hardly changes as a sharp edge changes its profile, so two runs that both
    meet the tolerance can differ visibly there. Tiles therefore all replay the log of one trial
    run, and differ only by what lies beyond their margins.

    Attributes
    ----------
    iterations
        The number of iterations that the trial run took, or 0 while it is being recorded.
    values
        For each name, the values in the order in which the solver asked for them.
    """

    iterations: int = 0
    values: dict[str, list[float]] = field(default_factory=dict)
    _next_index: dict[str, int] = field(default_factory=dict)

    def shared(self, name: str, measured: float) -> float:
        """Return the next logged value of this name, which all tiles have in common.

        If the log has no more, the value that the caller has ``measured`` is logged and returned.
        """
        values, index = self.values.setdefault(name, []), self._next_index.get(name, 0)
        self._next_index[name] = index + 1
        if index == len(values):
            values.append(measured)
        return values[index]

    def replay(self, iterations: int | None = None) -> "StepLog":
        """Return a copy that starts again at the first values, for another solver to read."""
        return StepLog(
            iterations=self.iterations if iterations is None else iterations,
            values={name: list(logged) for name, logged in self.values.items()},
        )
