"""A site's folder: its ledger and its checkpoint, opened, resumed and closed together."""

from fedsparse.clients.site import Site
from fedsparse.errors import ResumeError
from fedsparse.ledger.reader import Outcome
from fedsparse.ledger.writer import LedgerWriter, Recorder
from fedsparse.privacy import secure_sum
from fedsparse.runs import loadings
from fedsparse.runs.checkpoint import Checkpoint
from fedsparse.runs.loadings import Loadings


class Journal:
    def __init__(self, site: Site, *, resume: bool) -> None:
        self._folder = folder = site.folder
        self.ledger = LedgerWriter(folder, site.identity, resume=resume) if folder else Recorder()
        try:
            self.checkpoint = self._open(site)
        except BaseException:
            self.ledger.close("stopped")
            raise

    def _open(self, site: Site) -> Checkpoint:
        if self._folder and self.ledger.past:
            checkpoint = Checkpoint.load(self._folder)
            if not (self.ledger.finished or checkpoint.matches(site.table)):
                raise ResumeError(
                    f"{site.table.source} is not the data that the interrupted run used. Restore "
                    "that file and its options. With other data this site cannot rejoin the run, "
                    "and all parties must start a new one."
                )
            return checkpoint
        checkpoint = Checkpoint.create(site.table, site.reading, secure_sum.new_secret())
        if self._folder:
            checkpoint.save(self._folder)
        return checkpoint

    def note_totalled(self, names: tuple[str, ...]) -> None:
        if names != self.checkpoint.totalled:
            change = {"format_version": 2, "totalled": names}
            self.checkpoint = self.checkpoint.model_copy(update=change)
            if self._folder:
                self.checkpoint.save(self._folder)

    def close(self, outcome: Outcome, found: Loadings | None = None, result: bytes = b"") -> None:
        """The seal comes before the secret is erased, so a crash between them loses nothing."""
        if self._folder and found:
            found.save(self._folder / loadings.FILE)
        self.ledger.close(outcome, result)
        if self._folder and outcome != "stopped":
            self.checkpoint.erased().save(self._folder)
