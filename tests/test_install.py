"""The package as users get it: installed, and run outside the checkout."""

import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from places import ROOT

PACKAGES = {"mdpbuild": ROOT / "mdpbuild", "mdpvalidate": ROOT / "validate" / "mdpvalidate"}
FOLDERS = [".ci", "benchmarks", "docs", "examples", "mdpbuild", "tests", "validate/mdpvalidate"]
TOP_FILES = ["CHANGELOG.md", "MANIFEST.in", "Makefile", "README.md", "pyproject.toml", "setup.cfg"]


def files(folder):
    found = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    return {path for path in found if "__pycache__" not in path.parts}


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """The source distribution, built from a copy of the project and unpacked elsewhere."""
    source = tmp_path_factory.mktemp("source")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name)
    for name in TOP_FILES:
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--sdist", "--no-isolation", source], check=True)
    (archive,) = source.glob("dist/*.tar.gz")
    target = tmp_path_factory.mktemp("unpacked")
    with tarfile.open(archive) as packed:
        packed.extraction_filter = getattr(tarfile, "data_filter", None)  # New in Python 3.11.4.
        packed.extractall(target)
    (folder,) = target.iterdir()
    return folder


@pytest.mark.slow
def test_the_source_distribution_holds_the_docs_examples_and_tests(unpacked):
    for name in FOLDERS:
        assert files(unpacked / name) == files(ROOT / name), name
    assert {*map(Path, TOP_FILES)} <= files(unpacked)
    assert not [*unpacked.rglob("*.pyc")]


@pytest.fixture(scope="module")
def installed(unpacked, tmp_path_factory):
    """A wheel built from the source distribution, and installed beside configobj."""
    source = shutil.copytree(unpacked, tmp_path_factory.mktemp("wheel") / "source")
    target = tmp_path_factory.mktemp("installed")
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True)
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        target,
    ]
    subprocess.run([*install, *source.glob("dist/*.whl")], check=True)
    return target


@pytest.mark.slow
def test_the_wheel_holds_every_file_and_no_top_level_validate(installed):
    for name, folder in PACKAGES.items():
        assert files(installed / name) == files(folder)
    assert not (installed / "validate").exists()


@pytest.mark.slow
def test_the_installed_command_runs_beside_configobj(installed, tmp_path):
    def output(*command):
        environment = {**os.environ, "PYTHONPATH": str(installed)}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    code = "import mdpvalidate, validate; print(validate.Validator, mdpvalidate.__file__)"
    assert str(installed) in output(sys.executable, "-c", code)
    command = shutil.which("mdpvalidate", path=installed / "bin")
    assert "PASSED" in output(command, "check", "fig5", "--html", "report.html")
