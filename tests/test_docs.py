"""The manual's examples run, and it names every setting and option once.

Blocks marked `console` need outside things.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from msgspec import inspect

import sdr_ra
from sdr_ra.cli.main import app
from sdr_ra.radio.settings import Hardware, UeDevice
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, sdr):
    for line in "".join(blocks(page, "sh")).splitlines():
        command, *words = shlex.split(line, comments=True)
        if command == "make":
            assert re.search(rf"^{words[0]}:", (ROOT / "Makefile").read_text(), re.MULTILINE)
        else:
            outcome = sdr(*map(Path, words))
            assert (command, outcome.status) == ("sdr-ra", 0), outcome.err
    for code in blocks(page, "python"):
        exec(code, {})
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in [
            re.sub(r"[^\w-]", "", title.lower().replace(" ", "-"))
            for title in re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
        ]


def test_the_estimator_example():
    output = subprocess.run(
        [sys.executable, ROOT / "examples/own_estimator.py"], capture_output=True, text=True, check=True
    ).stdout
    shares = [float(share) for share in re.findall(r"detects (\S+)", output)]
    assert len(set(shares)) == 3
    assert min(shares) > 0.6


def test_the_readmes_program_finds_both_ues(capsys):
    exec(blocks(ROOT / "README.md", "python")[0], {})
    found = re.findall(r"UE (\d+) is (\S+) samples late", capsys.readouterr().out)
    assert {int(identity): float(delay) for identity, delay in found} == pytest.approx({7: 12.5, 8: 40}, abs=3)


def test_the_detector_example_draws_its_curve_and_runs_live(tmp_path):
    command = [sys.executable, ROOT / "examples/own_detector.py", "--trials", "25"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    papers, own = ([float(share) for share in line.split()] for line in re.findall(r"admits (.*)", output))
    assert own == pytest.approx(papers, abs=0.12)
    assert own != papers
    assert sum(map(int, re.findall(r"frame \d: (\d+) of", output))) > 30
    assert (tmp_path / "own_detector.png").stat().st_size > 10_000


def test_every_public_name_has_a_docstring_and_a_row():
    rows = re.findall(r"^\| `(\w+)[(`]", (ROOT / "docs/api.md").read_text().partition("\n## ")[0], re.MULTILINE)
    assert sorted(rows) == sorted(sdr_ra.__all__)
    assert all(getattr(sdr_ra, name).__doc__ for name in rows)
    assert not [name for name in rows if getattr(sdr_ra, name).__doc__.startswith(f"{name}(")]  # A dataclass's default.


def keys(kind, prefix=""):
    for field in kind.fields:
        yield from (
            keys(field.type, f"{field.name}.") if isinstance(field.type, inspect.StructType) else [prefix + field.name]
        )


def test_every_setting_has_one_row():
    rows = re.findall(r"^\| `([\w.]+)` \|", (ROOT / "docs/settings.md").read_text(), re.MULTILINE)
    known = {key for settings in (sdr_ra.Flowgraph, Hardware, UeDevice) for key in keys(inspect.type_info(settings))}
    assert sorted(rows) == sorted(known - {"version", "bs_radios", "ue_radios"})


def test_every_command_and_option_is_in_the_manual():
    text = "".join(page.read_text() for page in PAGES)
    rows = re.findall(r"^\| `(--[\w-]+)[^`]*` \|", text, re.MULTILINE)
    assert len(rows) == len(set(rows))
    for name, command in typer.main.get_command(app).commands.items():
        assert f"sdr-ra {name}" in text
        for option in (flag for parameter in command.params for flag in parameter.opts if flag.startswith("-")):
            assert re.search(rf"`{option}[ `]", text), option
