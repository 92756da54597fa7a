"""The typer application. Its commands share groups of options, each a dataclass."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NoReturn, get_args

import typer
from typer.core import TyperCommand

import jaxsmc
from jaxsmc.cli import commands, request
from jaxsmc.cli.options import option

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxsmc {jaxsmc.__version__}")
        raise typer.Exit


@app.callback()
def _jaxsmc(
    version: Annotated[
        bool, option(None, "Show the version.", "--version", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Sequence likelihoods under context-dependent evolution, for pairs and on trees.

    By default, short windows of a DNA sequence are solved exactly and summed. Sequential Monte
    Carlo answers for other models, where windows do not reach the tolerance, and for histories.

    Results go to standard output as TSV. The exit status is 1 if any row's status is not ok.

    \b
    Examples:
      jaxsmc loglik --example
      jaxsmc loglik pair.fasta --time 0.015 --model cpg --strength 10
      jaxsmc fit repertoire.tsv.gz --model s5f --output times.tsv --resume
    """


def _register(command: request.Command, ask: Callable[..., request.Request]) -> None:
    """Show typer each field of a dataclass parameter of ``ask`` as a parameter of its own."""
    groups: dict[str, Any] = {}
    spread: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(ask).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            spread += inspect.signature(groups[name]).parameters.values()
        else:
            spread.append(parameter)
    spread = [_as_listed(parameter, command) for parameter in spread]

    @functools.wraps(ask)
    def invoke(**values: Any) -> NoReturn:
        for name, group in groups.items():
            fields = {field.name: values.pop(field.name) for field in dataclasses.fields(group)}
            values[name] = group(**fields)
        checked = ask(**values).checked()
        from jaxsmc.cli.runner import run  # The first import of JAX.

        raise typer.Exit(run(checked))

    vars(invoke)["__signature__"] = inspect.Signature(spread)
    invoke.__annotations__ = {parameter.name: parameter.annotation for parameter in spread}
    app.command(command.name, cls=SectionedCommand, no_args_is_help=True)(invoke)


def _as_listed(parameter: inspect.Parameter, command: request.Command) -> inspect.Parameter:
    """As a keyword. If the command refuses the option, the reason takes the place of its help."""
    parameter = parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
    if parameter.name not in command.refused:
        return parameter
    kind, shared = get_args(parameter.annotation)
    own = copy.copy(shared)
    own.help = f"Refused: this command {command.refused[parameter.name]}."
    return parameter.replace(annotation=Annotated[kind, own])


class SectionedCommand(TyperCommand):
    """Typer sorts options into sections only when it draws with rich, which is slow to import."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                title = getattr(parameter, "rich_help_panel", None) or "Options"
                sections.setdefault(title, []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


_register(request.LOGLIK, commands.loglik)
_register(request.SCAN, commands.scan)
_register(request.FIT, commands.fit)
_register(request.PATHS, commands.paths)
_register(request.SITES, commands.sites)
_register(request.SIMULATE, commands.simulate)
_register(request.DIAGNOSE, commands.diagnose)
_register(request.FIT_MODEL, commands.fit_model)
_register(request.TREE, commands.tree)
