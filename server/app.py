"""The ServerApp, and running it on a grid."""

from collections.abc import Callable

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fedsparse.errors import InputError, RefusedError, ResumeError
from fedsparse.ledger.reader import Outcome
from fedsparse.ledger.writer import LedgerWriter, Recorder
from fedsparse.protocol.schema import SERVER
from fedsparse.results.conclude import Fit
from fedsparse.server.coordinator import Coordinator, Server
from fedsparse.server.rounds import Rounds
from fedsparse.stored import result_file
from fedsparse.transport import flower


def server_app(
    server_for: Callable[[Grid, Context], Server], done: Callable[[Fit], object]
) -> ServerApp:
    app = ServerApp()

    @app.main()
    def coordinate(grid: Grid, context: Context) -> None:
        done(_coordinate(server_for(grid, context), grid))

    return app


def run_server(server: Server, grid: Grid) -> Fit:
    fits: list[Fit] = []
    server_app(lambda *_: server, fits.append)(grid, flower.new_context())
    return fits[0]


def _coordinate(server: Server, grid: Grid) -> Fit:
    folder = server.folder
    ledger = Recorder()
    if folder:
        ledger = LedgerWriter(folder / SERVER, server.identity, resume=server.resume)
    outcome: Outcome = "stopped"
    saved = b""
    try:
        rounds = Rounds(grid, server.job.sites, ledger, server.timeout)
        try:
            fit = Coordinator(server, rounds).run()
        finally:
            # The last replies, a refusal among them, are still only noted.
            ledger.commit(durable=True)
        if folder and not (ledger.finished and (folder / result_file.FILE).exists()):
            saved = result_file.save(
                folder, fit.result, fit.loadings, ledger.sealed_result, fit.table1
            )
        outcome = "finished"
        return fit
    except (InputError, RefusedError) as error:
        # A run that had got under way stays resumable, whatever was wrong with this attempt.
        if not (isinstance(error, ResumeError) or ledger.past):
            outcome = "refused"
        raise
    finally:
        ledger.close(outcome, saved)
