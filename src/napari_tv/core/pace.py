"""Making tiles take the same steps."""

from dataclasses import dataclass, field


@dataclass
class Pace:
    """The figures that a solver reads off its image to set its steps, and how long it ran.

    With a PSF the energy hardly changes as a sharp edge changes its profile, so two runs that both
    meet the tolerance can differ visibly there. Tiles therefore all replay the pace of one
    rehearsal, and differ only by what lies beyond their margins.
    """

    iterations: int = 0
    figures: dict[str, list[float]] = field(default_factory=dict)
    _taken: dict[str, int] = field(default_factory=dict)

    def agree(self, name: str, own: float) -> float:
        """The rehearsal's next figure of this name; or ``own``, which is then recorded."""
        figures, index = self.figures.setdefault(name, []), self._taken.get(name, 0)
        self._taken[name] = index + 1
        if index == len(figures):
            figures.append(own)
        return figures[index]

    def replay(self, iterations: int | None = None) -> "Pace":
        figures = {name: list(values) for name, values in self.figures.items()}
        return Pace(self.iterations if iterations is None else iterations, figures)
