"""A site's folder: its ledger and its checkpoint, opened, resumed and closed together."""

from pathlib import Path

from fedsparse.ledger.reader import Outcome
from fedsparse.ledger.writer import LedgerWriter, Recorder
from fedsparse.stored import kept_table, loadings
from fedsparse.stored.checkpoint import Checkpoint
from fedsparse.stored.loadings import Loadings
from fedsparse.trusted import masks
from fedsparse.trusted.party import Party


class Journal:
    """With no folder, nothing is kept."""

    def __init__(self, party: Party, folder: Path | None, *, resume: bool) -> None:
        self.folder, self.ledger = folder, Recorder()
        if folder:
            approval = party.approval.content.decode() if party.approval else None
            self.ledger = LedgerWriter(folder, party.identity, resume=resume, approval=approval)
        try:
            self.checkpoint = self._open()
        except BaseException:
            self.ledger.close("stopped")
            raise

    def _open(self) -> Checkpoint:
        """A run with nothing on record gets a new secret, so no two runs share their masks."""
        if self.folder and self.ledger.past:
            return Checkpoint.load(self.folder)
        checkpoint = Checkpoint.create(masks.new_secret())
        if self.folder:
            kept_table.erase(self.folder)
            checkpoint.save(self.folder)
        return checkpoint

    @property
    def secret(self) -> str:
        """Of a run that has not ended."""
        assert self.checkpoint.secret is not None
        return self.checkpoint.secret

    def note(self, **changes: object) -> None:
        noted = self.checkpoint.noting(**changes)
        if self.folder and noted != self.checkpoint:
            noted.save(self.folder)
        self.checkpoint = noted

    def close(self, outcome: Outcome, found: Loadings | None = None, result: bytes = b"") -> None:
        """The seal comes before the secret is erased, so a crash between them loses nothing."""
        if self.folder and found:
            found.save(self.folder / loadings.FILE)
        self.ledger.close(outcome, result)
        if self.folder and outcome != "stopped":
            self.checkpoint.erased().save(self.folder)
            kept_table.erase(self.folder)
