"""Commands and flags. The work is imported when a command runs, so that `--help` is quick."""

import enum
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from adapters import errors, logs
from adapters.cli.layout_flags import with_layout_flags
from adapters.cli.policy_flag import ListsPolicies, policy_named
from adapters.errors import Failure, UsageError
from adapters.version import is_compiled, version

if TYPE_CHECKING:
    from adapters.files.layout import Layout

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


class Scenario(enum.StrEnum):
    """The choices of `demo --scenario`."""

    ads = enum.auto()
    wireless = enum.auto()
    coverage = enum.auto()


ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="The TOML configuration.")]
LogFile = Annotated[Path, Argument(metavar="LOG", help="Recorded arrivals; - for standard input.")]
Broker = Annotated[str | None, Option(metavar="URL", help="The broker, in place of mqtt.url.")]
Http = Annotated[str | None, Option(metavar="HOST:PORT", help="Where to serve HTTP.")]
State = Annotated[str | None, Option(metavar="DIR", help="In place of state.directory.")]
OnePool = Annotated[
    str | None, Option(metavar="NAME", help="Only this pool; also for records that name none.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
DecisionsOut = Annotated[
    Path | None,
    Option(metavar="FILE", help="Write the decisions: JSON Lines, or a table for .csv."),
]
Reconfigure = Annotated[
    bool, Option("--reconfigure", help="Use CONFIG even where an export records another.")
]
AllowFactory = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="Load this code if the log names it, though CONFIG does not."),
]
OneEpoch = Annotated[int | None, Option("--epoch", metavar="N", min=1, help="Only this epoch.")]
JournalEpoch = Annotated[
    int | None, Option("--epoch", metavar="N", help="Only this epoch; -1 is the one before now.")
]
UsersOut = Annotated[
    Path | None, Option(metavar="FILE", help="Write a table by user: wins, welfare and ids won.")
]
ExpectedArrivals = Annotated[
    int | None, Option(metavar="N", min=1, max=10**15, help="In place of expected_arrivals.")
]
Learn = Annotated[bool | None, Option("--learn/--no-learn", help="In place of learn.")]


def _overrides(**given: object) -> dict[str, Any]:
    return {key: value for key, value in given.items() if value is not None}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"allocator {version()} ({'compiled' if is_compiled() else 'interpreted'})")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Online resource allocation over MQTT, with a live certificate of how good it is."""
    logs.set_up()


@app.command()
def demo(
    scenario: Annotated[Scenario, Option(help="Which traffic to make.")] = Scenario.ads,
    duration: Annotated[
        float | None,
        Option(metavar="SECONDS", min=0.1, max=1e7, help="Default: 30 on a terminal, else 5."),
    ] = None,
    http: Http = None,
) -> None:
    """Run a broker, some traffic and the daemon, and watch the certificate."""
    from adapters.cli.demo.run import run

    raise typer.Exit(run(scenario.value, duration, http))


@app.command()
def init(
    directory: Annotated[Path, Argument(metavar="[DIR]")] = Path(),
    example: Annotated[
        str | None,
        Option(metavar="ads|dispatch|llm|reviewers", help="Write a working start for that job."),
    ] = None,
) -> None:
    """Write a commented configuration and a small log to start from."""
    from adapters.cli.setup import init

    init(directory, example)


@app.command()
def check(config: ConfigFile) -> None:
    """Validate and summarise a configuration."""
    from adapters.cli.setup import check

    logs.set_up(level="info")  # So that it says how it read each roster and catalog.
    check(config)


@app.command()
def serve(
    config: ConfigFile, broker: Broker = None, http: Http = None, state: State = None
) -> None:
    """Run the daemon."""
    from adapters.cli.serve import serve

    serve(config, {"mqtt.url": broker, "http.listen": http, "state.directory": state})


@app.command()
@with_layout_flags()
def send(
    config: ConfigFile,
    log: LogFile,
    broker: Broker = None,
    rate: Annotated[float | None, Option(metavar="N", min=1e-3, help="Arrivals a second.")] = None,
    batch: Annotated[int, Option(metavar="N", min=1, help="Arrivals a message.")] = 1,
    pool: OnePool = None,
    timeout: Annotated[
        float | None,
        Option(metavar="SECONDS", min=0.1, help="Give up after so long with no answer."),
    ] = None,
    id_prefix: Annotated[
        str, Option(metavar="TEXT", help="Put before ids that are record numbers.")
    ] = "",
    force: Annotated[
        bool, Option("--force", help="Send even if warnings say that the log may be misread.")
    ] = False,
    *,
    layout: "Layout",
) -> None:
    """Publish a log, and send each id again until it is answered."""
    from adapters.cli.log_source import LogSource
    from adapters.cli.send import send

    source = LogSource(log, pool, layout, id_prefix=id_prefix, is_sent=True)
    raise typer.Exit(send(config, source, broker, rate, batch, timeout, force))


@app.command(cls=ListsPolicies)
@with_layout_flags()
def replay(
    config: ConfigFile,
    log: LogFile,
    decisions: DecisionsOut = None,
    users: UsersOut = None,
    witness: Annotated[
        Path | None, Option(metavar="FILE", help="Write what `verify` needs.")
    ] = None,
    pool: OnePool = None,
    policy: Annotated[
        str | None, Option(parser=policy_named, help="In place of each pool's own.")
    ] = None,
    expected_arrivals: ExpectedArrivals = None,
    learn: Learn = None,
    epoch: OneEpoch = None,
    as_json: Json = False,
    reconfigure: Reconfigure = False,
    allow_factory: AllowFactory = None,
    *,
    layout: "Layout",
) -> None:
    """Run the engine over a recorded log, with no broker."""
    from adapters.cli.log_source import LogSource
    from adapters.cli.replay import replay

    source = LogSource(log, pool, layout, reconfigure, allow_factory or (), epoch)
    raise typer.Exit(
        replay(
            config,
            source,
            decisions,
            users,
            witness,
            _overrides(policy=policy, expected_arrivals=expected_arrivals, learn=learn),
            as_json,
        )
    )


@app.command()
def export(
    config: ConfigFile,
    state: State = None,
    pool: Annotated[str | None, Option(metavar="NAME", help="Only this pool.")] = None,
    decisions: Annotated[bool, Option("--decisions", help="The decisions, not the log.")] = False,
    epochs: Annotated[
        bool, Option("--epochs", help="Ended epochs' witnesses, not the log.")
    ] = False,
    epoch: JournalEpoch = None,
    after: Annotated[
        int | None,
        Option(metavar="SEQ", min=0, max=2**62, help="Only the decisions after this one."),
    ] = None,
) -> None:
    """Print the journal as a log, also while the daemon runs."""
    from adapters.cli.export import export
    from adapters.journal.export import What

    if decisions and epochs:
        raise UsageError("choose one of --decisions and --epochs")
    if after is not None and (epoch is not None or not decisions):
        raise UsageError("--after goes with --decisions, and not with --epoch")
    what: What = "decisions" if decisions else "epochs" if epochs else "log"
    export(config, state, pool, what, epoch, after)


@app.command()
def report(
    config: ConfigFile,
    state: State = None,
    pool: Annotated[str | None, Option(metavar="NAME", help="Only this pool.")] = None,
    epoch: JournalEpoch = None,
    user: Annotated[
        str | None, Option(metavar="NAME", help="Only this user, with all that they won.")
    ] = None,
    as_json: Json = False,
    as_csv: Annotated[bool, Option("--csv", help="Print a row for each user, as CSV.")] = False,
    html: Annotated[Path | None, Option(metavar="FILE", help="Write it as a web page.")] = None,
) -> None:
    """Sum up an epoch from the journal: its dates, fill rate and certificate, and each user."""
    from adapters.cli.export import report

    if as_json + as_csv + bool(html) > 1:
        raise UsageError("choose one of --json, --csv and --html")
    report(
        config,
        state,
        pool,
        epoch,
        user,
        html or ("json" if as_json else "csv" if as_csv else "text"),
    )


@app.command()
@with_layout_flags()
def explain(
    config: ConfigFile,
    id: Annotated[str, Argument(metavar="ID", help="The arrival's id.")],
    pool: OnePool = None,
    user: Annotated[str | None, Option(metavar="NAME", help="Only this user's offer.")] = None,
    state: State = None,
    log: Annotated[
        Path | None, Option(metavar="FILE", help="Replay this log, in place of the journal.")
    ] = None,
    as_json: Json = False,
    reconfigure: Reconfigure = False,
    allow_factory: AllowFactory = None,
    *,
    layout: "Layout",
) -> None:
    """Say why an arrival went as it did: each offer's gain, its score and the cause."""
    from adapters.cli.explain import explain
    from adapters.cli.log_source import LogSource

    if log and state:
        raise UsageError("choose one of --state and --log")
    if not log and (reconfigure or allow_factory or layout.table_options or layout.encoding):
        raise UsageError("the flags that say how to read a log need --log")
    source = log and LogSource(log, pool, layout, reconfigure, allow_factory or ())
    explain(config, id, pool, user, source or state, as_json)


@app.command(cls=ListsPolicies)
@with_layout_flags()
def verify(
    config: ConfigFile,
    log: LogFile,
    decisions: Annotated[Path, Option(metavar="FILE", help="The decisions to check.")],
    witness: Annotated[Path, Option(metavar="FILE", help="The witness to check.")],
    pool: OnePool = None,
    policy: Annotated[
        str | None, Option(parser=policy_named, help="As given to `replay`, if it was.")
    ] = None,
    expected_arrivals: ExpectedArrivals = None,
    learn: Learn = None,
    epoch: OneEpoch = None,
    reconfigure: Reconfigure = False,
    allow_factory: AllowFactory = None,
    *,
    layout: "Layout",
) -> None:
    """Check decisions and a certificate without solving anything."""
    from adapters.cli.log_source import LogSource
    from adapters.cli.verify import verify

    verify(
        config,
        LogSource(log, pool, layout, reconfigure, allow_factory or (), epoch),
        decisions,
        witness,
        _overrides(policy=policy, expected_arrivals=expected_arrivals, learn=learn),
    )


@app.command()
@with_layout_flags()
def solve(
    config: ConfigFile,
    log: LogFile,
    exact: Annotated[bool, Option("--exact", help="The true optimum, not GREEDY-M.")] = False,
    best: Annotated[bool, Option("--best", help="The best that can be found quickly.")] = False,
    time_limit: Annotated[
        float, Option(metavar="SECONDS", min=0, help="For --exact, on each epoch.")
    ] = 300,
    fill: Annotated[
        bool, Option("--fill", help="Fill as many places as can be, evenly, before worth counts.")
    ] = False,
    forbid: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Pairs of id and user that must not be.")
    ] = None,
    keep: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Pairs that must be, or earlier decisions.")
    ] = None,
    decisions: DecisionsOut = None,
    users: UsersOut = None,
    pool: OnePool = None,
    epoch: OneEpoch = None,
    as_json: Json = False,
    reconfigure: Reconfigure = False,
    allow_factory: AllowFactory = None,
    *,
    layout: "Layout",
) -> None:
    """Allocate a log with hindsight: GREEDY-M, or the true optimum."""
    from adapters.cli.log_source import LogSource
    from adapters.cli.solve import Request, solve

    if exact and best:
        raise UsageError("choose one of --exact and --best")
    request = Request(
        "exact" if exact else "best" if best else None, time_limit, fill, forbid or (), keep or ()
    )
    source = LogSource(log, pool, layout, reconfigure, allow_factory or (), epoch)
    raise typer.Exit(solve(config, source, request, decisions, users, as_json))


@app.command()
@with_layout_flags()
def compare(
    config: ConfigFile,
    log: LogFile,
    html: Annotated[Path | None, Option(metavar="FILE", help="Write a report with charts.")] = None,
    pool: OnePool = None,
    epoch: OneEpoch = None,
    learn: Learn = None,
    as_json: Json = False,
    reconfigure: Reconfigure = False,
    allow_factory: AllowFactory = None,
    *,
    layout: "Layout",
) -> None:
    """Run every policy on one log, against the bound on the optimum."""
    from adapters.cli.compare import compare
    from adapters.cli.log_source import LogSource

    raise typer.Exit(
        compare(
            config,
            LogSource(log, pool, layout, reconfigure, allow_factory or (), epoch),
            html,
            _overrides(learn=learn),
            as_json,
        )
    )


@app.command()
@with_layout_flags(roles=["id"])
def select(
    items: Annotated[Path, Argument(metavar="ITEMS", help="A table: id, then a column a topic.")],
    k: Annotated[
        int | None, Option("--k", metavar="K", min=0, help="At most so many items.")
    ] = None,
    group: Annotated[str | None, Option(metavar="COLUMN", help="Each item's group.")] = None,
    per_group: Annotated[
        int | None, Option(metavar="N", min=0, help="At most so many from a group. Default: 1.")
    ] = None,
    fill_down: Annotated[
        bool, Option("--fill-down", help="A blank group is the one above it.")
    ] = False,
    as_json: Json = False,
    *,
    layout: "Layout",
) -> None:
    """Pick the items that cover the topics best, by GREEDY under a matroid."""
    from adapters.cli.select import select

    select(items, k, group, per_group, as_json, layout, fill_down)


@app.command()
def migrate(config: ConfigFile, state: State = None) -> None:
    """Move the SQLite journal into the configuration's cluster."""
    from adapters.cli.migrate import migrate

    migrate(config, state)


@app.command()
def backup(
    config: ConfigFile, file: Annotated[Path, Argument(metavar="FILE")], state: State = None
) -> None:
    """Write a checked copy of the journal, also while the daemon runs."""
    from adapters.cli.backup import backup

    backup(config, state, file)


@app.command()
def restore(
    config: ConfigFile, file: Annotated[Path, Argument(metavar="FILE")], state: State = None
) -> None:
    """Put a backup in the journal's place, and keep what it replaces."""
    from adapters.cli.backup import restore

    restore(config, state, file)


def main() -> None:
    """Run the command line, and turn each expected error into a message and an exit status."""
    # NumPy's linear algebra is never used, and starting its threads slows every command.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        app(prog_name="allocator")
    except (UsageError, Failure) as error:
        sys.exit(logs.report(error))
    except ValueError as error:
        from allocator import Rejected

        # Custom code can refuse a set of offers that only a solver ever puts together.
        if not isinstance(error, Rejected):
            raise
        sys.exit(logs.report(Failure(error.message)))
    except MemoryError:
        sys.exit(logs.report(Failure("there is not enough memory for this input")))
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        sys.exit(logs.report(Failure(place + errors.explain(error))))
