"""`fairgate mhhs`: supplier capacity envelopes. The register adds its commands to the same group."""

import typer

app = typer.Typer()
group = typer.Typer(no_args_is_help=True, help="MHHS migration: supplier envelopes and the register.")
app.add_typer(group, name="mhhs")
