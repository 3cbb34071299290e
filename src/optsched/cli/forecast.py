"""The commands that start from training logs, in the order in which they are used."""

import typer

from optsched.cli import fit, inspect, predict, recommend, suggest

app = typer.Typer()
for module in (inspect, fit, predict, recommend, suggest):
    app.registered_commands += module.app.registered_commands
