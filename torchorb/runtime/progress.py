"""How long computations tell the outside what is going on, without knowing who listens."""


class Progress:
    """Does nothing; override what you need."""

    def note(self, text: str) -> None:
        """Something that the user should read."""

    def stage(self, title: str, done: int, total: int) -> None:
        """Progress through a known amount of work."""
