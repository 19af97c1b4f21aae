"""How long-running code tells its user what is going on."""


class Observer:
    """Ignores everything. Nothing passed to an observer leaves the machine."""

    def notice(self, text: str) -> None:
        """Something the user should know."""

    def warning(self, text: str) -> None:
        """Something the user may have to act on."""

    def progress(self, text: str) -> None:
        """The current state, which replaces the last one."""
