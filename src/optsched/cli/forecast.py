"""The commands that start from training logs, in the order in which they are used."""

import typer

from optsched.cli import fit, inspect, predict, recommend

app = typer.Typer()
for module in (inspect, fit, predict, recommend):
    app.registered_commands += module.app.registered_commands
