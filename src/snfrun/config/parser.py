"""argparse, refusing bad input as the rest of snfrun does."""

import argparse
from typing import NoReturn

from snfrun.base.errors import InputError


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")
