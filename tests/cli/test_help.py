"""What the commands say about themselves, and how a shell completes them."""

import configparser
import os
import re
import select
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import mdpbuild
import mdpvalidate
from manual import console_commands
from mdpbuild.cli import cli as build_commands
from mdpbuild.cli.help_pages import GROUPS
from mdpvalidate.cli import cli as validate_commands
from places import EXAMPLES, ROOT

PROGRAMS = {"mdpbuild": build_commands, "mdpvalidate": validate_commands}
COMMANDS = {
    f"{program} {name}": command
    for program, group in PROGRAMS.items()
    for name, command in group.commands.items()
}


def help_of(line):
    program, *words = line.split()
    result = CliRunner().invoke(PROGRAMS[program], [*words, "--help"], terminal_width=78)
    assert result.exit_code == 0
    return result.output


def options_of(command):
    return [each for each in command.params if isinstance(each, click.Option)]


@pytest.mark.parametrize("program", PROGRAMS)
def test_each_summary_is_a_whole_sentence_on_one_line(program):
    lines = help_of(program).partition("Commands:\n")[2].splitlines()
    assert len(lines) == len(PROGRAMS[program].commands)
    assert all(re.search(r"\w\.$", line) for line in lines)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_option_is_explained_once_in_a_short_group(name):
    groups = re.split(r"(?m)^[A-Z].*:\n", help_of(name))[1:]
    listed = [re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", group) for group in groups]
    assert max(map(len, listed)) <= 12
    expected = ["--help", *(max(each.opts, key=len) for each in options_of(COMMANDS[name]))]
    assert sorted(flag for group in listed for flag in group) == sorted(expected)
    assert all(each.help for each in options_of(COMMANDS[name]))


def test_the_groups_name_only_options_that_exist():
    flags = {flag for each in COMMANDS.values() for one in options_of(each) for flag in one.opts}
    assert set(" ".join(GROUPS.values()).split()) <= flags


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in COMMANDS if name != "mdpvalidate paper"])
def test_the_examples_run_as_they_are_printed(name, forker, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    lines = help_of(name).partition("Examples:\n")[2].replace("\\\n", "").splitlines()
    assert lines[-1].strip().startswith(name)
    for line in lines:
        status, out, err = forker.run(shlex.split(line), tmp_path)
        assert (status, err) == (0, ""), out


def test_the_example_of_paper_is_the_one_in_the_manual():
    """It takes long, so it is run only once, by test_paper.py."""
    (example,) = COMMANDS["mdpvalidate paper"].examples
    assert console_commands("paper.md") == [[*example.split(), "--json"]]


def test_the_version_is_that_of_the_metadata(run):
    metadata = configparser.ConfigParser()
    metadata.read(ROOT / "setup.cfg")
    version = metadata["metadata"]["version"]
    assert mdpbuild.__version__ == version
    assert mdpvalidate.__version__ == version
    assert version in run("mdpvalidate --version").out


def _bash_completes():
    """Click's script needs bash 4.4, which macOS and Windows lack."""
    test = "(( BASH_VERSINFO[0] * 100 + BASH_VERSINFO[1] >= 404 ))"
    if os.name != "posix" or not shutil.which("bash"):
        return False
    return subprocess.run(["bash", "-c", test]).returncode == 0


@pytest.mark.slow
@pytest.mark.skipif(not _bash_completes(), reason="needs bash 4.4")
def test_the_tab_key_in_bash(tmp_path):
    """Type into a real shell, which is set up as the manual says."""
    page = (ROOT / "docs/reference/commands.md").read_text()
    setup = re.findall(r"(?m)^eval .*bash_source.*", page)
    completions = {
        "mdpvalidate stru": "mdpvalidate structure",
        "mdpvalidate check m.py:make --cand": "mdpvalidate check m.py:make --candidate",
        "mdpbuild solve fig4 --solver na": "mdpbuild solve fig4 --solver native",
        "mdpbuild solve mach": "mdpbuild solve machine.py",
        "mdpbuild evaluate fig4 --policy mach": "mdpbuild evaluate fig4 --policy machine.py",
        "mdpbuild solve fig4 --table mach": "mdpbuild solve fig4 --table machine.py",
    }
    (tmp_path / "machine.py").touch()
    # After the tab, Ctrl-A goes to the start of the line, so that it is echoed and not run.
    typed = [f"{start}\t\x01echo >> lines " for start in completions]
    keyboard, terminal = os.openpty()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, "HOME": str(tmp_path), "INPUTRC": os.devnull}
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], terminal)
    with subprocess.Popen(
        ["bash", "--norc", "-i"], cwd=tmp_path, env=environment, start_new_session=True, **streams
    ) as shell:
        os.write(keyboard, "\n".join([*setup, *typed, "exit\n"]).encode())
        while shell.poll() is None:
            if select.select([keyboard], [], [], 0.1)[0]:
                os.read(keyboard, 4096)
    os.close(keyboard)
    os.close(terminal)
    assert (tmp_path / "lines").read_text().splitlines() == list(completions.values())
