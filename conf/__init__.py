"""Hydra configs, installed as meanfield_cli.conf."""
