"""The package as users get it: installed, and run outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from places import ROOT

PACKAGES = {"mdpbuild": ROOT / "mdpbuild", "mdpvalidate": ROOT / "validate" / "mdpvalidate"}


def files(folder):
    found = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    return {path for path in found if "__pycache__" not in path.parts}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A wheel built from a copy of the sources, and installed beside configobj."""
    source, target = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("installed")
    for name in ("mdpbuild", "validate"):
        shutil.copytree(ROOT / name, source / name)
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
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
