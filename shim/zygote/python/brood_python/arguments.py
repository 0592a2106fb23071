"""Reads what follows `python3` on a command line."""

from __future__ import annotations


class NeedsColdStart(Exception):
    """Only a newly started interpreter would do exactly what the job asks. Its text says why."""


class Arguments:
    """Flags, then what to run. Judging the flags is left to `startup`."""

    def __init__(self, words: list[str]) -> None:
        self.letters = ""  # of the flags that take no value
        self.warnings: list[str] = []  # the values of -W
        self.others: list[str] = []  # -X and long flags
        self.mode = ""  # "-c" or "-m"; otherwise argv[0] is a path, "-" or empty
        self.target = ""  # the code or the module
        rest = words[::-1]
        while rest and not self.mode and rest[-1].startswith("-") and rest[-1] != "-":
            word = rest.pop()
            if word == "--":
                break
            if word.startswith("--"):
                self.others.append(word + (rest.pop() if rest else ""))
            else:
                self._read_letters(word, rest)
        self.argv = [self.mode, *rest[::-1]] if self.mode or not rest else rest[::-1]
        self.reads_stdin = not self.mode and (not rest or rest[-1] == "-")

    def _read_letters(self, word: str, rest: list[str]) -> None:
        for end, letter in enumerate(word[1:], 2):
            if letter not in "cmWX":
                self.letters += letter
                continue
            if not word[end:] and not rest:
                raise NeedsColdStart(f"the flag -{letter} has no value")
            value = word[end:] or rest.pop()
            if letter == "W":
                self.warnings.append(value)
            elif letter == "X":
                self.others.append(value)
            else:
                self.mode, self.target = "-" + letter, value
            return
