"""Sends each script of typed_scripts.txt through an Executor. python_test.cpp runs this."""

import asyncio  # noqa: F401 (or each script would import it anew)
import pathlib
import re
import sys
import types
import unittest
import unittest.mock

import brood

PRELUDE = """\
import abc, asyncio, collections, contextlib, copy, dataclasses, enum, functools, inspect, json
import logging, pickle, re, sys, threading, types, warnings
from dataclasses import InitVar, asdict, dataclass, field, fields, replace
from typing import *
def hints(thing):
    return re.sub(" at 0x[0-9a-f]+", "", repr(get_type_hints(thing, include_extras=True)))
def raises(function, *args):
    try:
        function(*args)
    except Exception as error:
        return type(error).__name__
"""


def scripts():
    text = pathlib.Path(__file__).with_name("typed_scripts.txt").read_text()
    for name, minor, source in re.findall(r"(?ms)^## (\w+)(?: 3\.(\d+))?\n(.*?)(?=^## |\Z)", text):
        if sys.version_info >= (3, int(minor or 0)):
            yield name, source


class Typed(unittest.TestCase):
    maxDiff = None

    def check(self, first_line):
        self.assertGreater(len(list(scripts())), 10)
        for name, source in scripts():
            main = types.ModuleType("__main__")
            with self.subTest(name), unittest.mock.patch.dict(sys.modules, __main__=main):
                exec(compile(first_line + PRELUDE + source, name, "exec"), vars(main))
                with brood.Executor("py") as executor:
                    self.assertEqual(executor.submit(main.f).result(), main.f())

    def test_annotations_as_objects(self):
        self.check("")

    def test_annotations_as_text(self):
        self.check("from __future__ import annotations\n")


if __name__ == "__main__":
    unittest.main()
