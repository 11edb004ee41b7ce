"""`python -m dataprovider` is the `dataprovider` command."""

from dataprovider.cli import program

program()
