"""How long the tasks of an analysis take on this machine. No result may depend on that."""

import attrs


@attrs.define
class Timing:
    """The seconds that one kind of task takes for each unit of its estimated work."""

    #: How many tasks were timed. Before the first, a unit is taken to be a second.
    tasks: int = 0
    latest: float = 1.0
    #: The lesser of the last two, since a first task also compiles.
    least: float = 1.0

    def note(self, work: float, seconds: float) -> None:
        """Take in a task that was timed."""
        if work > 0:
            self.least, self.latest = min(self.latest, seconds / work), seconds / work
            self.tasks += 1
