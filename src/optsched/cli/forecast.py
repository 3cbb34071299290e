"""The commands that start from training logs, in the order in which they are used."""

import typer

from optsched.cli import collect, fit, inspect, predict, recommend, status, suggest

app = typer.Typer()
for module in (inspect, collect, fit, predict, recommend, suggest, status):
    app.registered_commands += module.app.registered_commands
