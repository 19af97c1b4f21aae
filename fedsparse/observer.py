"""How long-running code tells its user what is going on."""


class Observer:
    """Ignores everything. Nothing passed to an observer leaves the machine."""

    def notice(self, text: str) -> None:
        """Something the user should know."""

    def warning(self, text: str) -> None:
        """Something the user may have to act on."""

    def caution(self, text: str) -> None:
        """A warning that every party to the run would give alike."""
        self.warning(text)

    def progress(self, text: str) -> None:
        """The current state, which replaces the last one."""


class Labelled(Observer):
    """One site's notices among those of others."""

    def __init__(self, observer: Observer, label: str) -> None:
        self._observer, self._label = observer, label

    def notice(self, text: str) -> None:
        self._observer.notice(f"[{self._label}] {text}")

    def warning(self, text: str) -> None:
        self.notice(f"warning: {text}")

    def caution(self, text: str) -> None:
        """Left to whoever launched them all."""


class Progress(Observer):
    """Only the progress of one run among several, whose notices would all be the same."""

    def __init__(self, observer: Observer, label: str) -> None:
        self._observer, self._label = observer, label

    def progress(self, text: str) -> None:
        self._observer.progress(f"{self._label}: {text}")
