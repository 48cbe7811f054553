"""This module implements shell completion, with the same flags as Hydra's.

A user installs it with `eval "$(mfsolve -sc install=bash)"`. The shell then calls `mfsolve -sc
query=bash`, with the unfinished command line in the variable COMP_LINE.
"""

import os
import shlex
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from meanfield_cli.cli.config.catalogue import GROUPS, user_configs
from meanfield_cli.cli.config.hydra_keys import FOLDER_KEYS, LAUNCHERS
from meanfield_cli.cli.config.plan import make_plan
from meanfield_cli.core.values import one_of
from meanfield_cli.errors import MfsolveError
from meanfield_cli.io.blueprint import flattened

FLAGS = (
    "--help",
    "--version",
    "--multirun",
    "--cfg",
    "--config-dir",
    "--config-path",
    "--config-name",
)
BASH = """\
_mfsolve() {
    local IFS=$'\\n'
    COMPREPLY=($(COMP_LINE="${COMP_LINE:0:$COMP_POINT}" "${COMP_WORDS[0]}" -sc query=bash))
    # Bash may complete only what follows the last equals sign.
    local line=${COMP_LINE:0:$COMP_POINT}
    if [[ $COMP_WORDBREAKS == *=* && $line =~ =[^[:space:]]*$ && -z $ZSH_VERSION ]]; then
        COMPREPLY=("${COMPREPLY[@]#*=}")
    fi
}
complete -o nospace -o default -F _mfsolve mfsolve"""
INSTALL = {
    "bash": BASH,
    "zsh": f"autoload -Uz bashcompinit && bashcompinit\n{BASH}",
    "fish": "complete -c mfsolve -a '(env COMP_LINE=(commandline -cp) mfsolve -sc query=fish)'",
}
UNINSTALL = {
    "bash": "complete -r mfsolve",
    "zsh": "compdef -d mfsolve",
    "fish": "complete -e -c mfsolve",
}


def complete(words: Sequence[str], commands: Sequence[str]) -> str:
    """Answer the argument ACTION=SHELL in `words`.

    Return a shell script for `install` and `uninstall`, and one candidate per line for `query`.
    """
    action, _, shell = (words[0] if words else "").partition("=")
    one_of("completion action", action, ("install", "uninstall", "query"))
    one_of("shell", shell, list(INSTALL))
    if action != "query":
        return (INSTALL if action == "install" else UNINSTALL)[shell]
    with suppress(MfsolveError, ValueError):
        return "\n".join(_candidates(os.environ.get("COMP_LINE", ""), commands))
    return ""


def _candidates(line: str, commands: Sequence[str]) -> list[str]:
    """Return the flags, commands, keys or group choices that complete the last word of `line`."""
    *before, word = (shlex.split(line) + [""] * line.endswith(" "))[1:] or [""]
    flags = ("-cd", "--config-dir", "-cp", "--config-path")
    if before and (before[-1] in flags or before[0] in commands):
        return []  # A path is expected, and the shell completes it.
    folders = [Path(value).expanduser() for flag, value in pairwise(before) if flag in flags]
    key, equals, _ = word.partition("=")
    if word.startswith("-"):
        found = list(FLAGS)
    elif equals:
        with user_configs(folders) as user:
            choices = user.choices(key) if key in GROUPS else []
        if key == "hydra/launcher":
            choices = list(LAUNCHERS)
        found = [f"{key}={choice}" for choice in choices]
    else:
        groups = [w for w in before if _is_one_choice(w)]
        config = make_plan(groups, False, folders).jobs[0].config
        keys = [*GROUPS, *flattened(config), *FOLDER_KEYS, "hydra/launcher"]
        found = [f"{key}=" for key in keys if not key.endswith(("_target_", ".name"))]
        found += [] if before else commands
    return sorted({candidate for candidate in found if candidate.startswith(word)})


def _is_one_choice(word: str) -> bool:
    """Return whether `word` chooses from a config group without starting a sweep."""
    group, _, choice = word.partition("=")
    return group in GROUPS and group != "experiment" and "," not in choice
