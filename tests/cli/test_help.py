import re
from pathlib import Path

import click
from click.testing import CliRunner

from dynsim.cli.help import FIXED, SECTIONS
from dynsim.cli.main import dynsim as root

SETTINGS_PAGE = Path(__file__).parents[2] / "docs" / "settings.md"


def options_of(command):
    yield from (each for each in command.params if isinstance(each, click.Option))
    for child in getattr(command, "commands", {}).values():
        yield from options_of(child)


def help_of(*command):
    return CliRunner().invoke(root, [*command, "--help"]).output


def test_every_option_is_in_one_section():
    listed = [name for names in SECTIONS.values() for name in names.split()]
    assert sorted(listed) == sorted(
        {each.name for each in options_of(root)} - {"version"} | {"help"}
    )


def test_the_settings_page_has_every_setting_and_no_other():
    table = [line for line in SETTINGS_PAGE.read_text().splitlines() if line.startswith("| `--")]
    listed = [flag for line in table for flag in re.findall(r"--[a-z-]+", line.split("|")[1])]
    assert sorted(listed) == sorted({each.opts[0] for each in options_of(root) if each.envvar})


def test_run_marks_what_is_fixed():
    assert "--help" in help_of("run")
    section = help_of("run").partition(f"{FIXED}:")[2].partition("\n\n")[0]
    fixed = "--shards --sample-size --level-capacity --seed --min-count --expire-after"
    fixed += " --keep-items"
    assert re.findall(r"^  (--[a-z-]+)", section, re.MULTILINE) == fixed.split()


def test_an_idle_option_is_hidden_and_still_accepted(dynsim):
    assert "--threads" in help_of("pairs")
    assert "--threads" not in help_of("compare")
    assert "--pairs-topic" in help_of("query", "pairs")
    assert "--events-topic" not in help_of("query", "pairs")
    done = dynsim("compare", "-", "a", "b", "--threads", 2, stdin=b"user,item\na,1\nb,1\n")
    assert "a,b,1.000000" in done.stdout
