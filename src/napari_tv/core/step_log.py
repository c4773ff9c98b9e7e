"""Making the solvers of all tiles take the same steps."""

from dataclasses import dataclass, field


@dataclass
class StepLog:
    """The values that a solver reads off its image to set its steps, and how long it ran.

    With a PSF the energy hardly changes as a sharp edge changes its profile, so two runs that both
    meet the tolerance can differ visibly there. Tiles therefore all replay the log of one trial
    run, and differ only by what lies beyond their margins.
    """

    iterations: int = 0
    values: dict[str, list[float]] = field(default_factory=dict)
    _taken: dict[str, int] = field(default_factory=dict)

    def shared(self, name: str, own: float) -> float:
        """The trial run's next value of this name; or ``own``, which is then recorded."""
        values, index = self.values.setdefault(name, []), self._taken.get(name, 0)
        self._taken[name] = index + 1
        if index == len(values):
            values.append(own)
        return values[index]

    def replay(self, iterations: int | None = None) -> "StepLog":
        values = {name: list(logged) for name, logged in self.values.items()}
        return StepLog(self.iterations if iterations is None else iterations, values)
