"""Building with real colcon, outside the checkout, and running the result as docs/running.md says."""

import os
import shutil
import subprocess
import sys
import venv

import pytest
from commands import ROOT

import dhinf_ros as dh

pytest.importorskip("colcon_ros", reason="colcon is not installed")
SOURCES = ("config", "dhinf_ros", "launch", "resource", "scripts", "README.md", "package.xml", "setup.py")


@pytest.mark.parametrize("flags", [[], ["--symlink-install"]])
def test_the_built_command_finds_the_virtual_environment(tmp_path, flags):
    package = tmp_path / "src" / "dhinf_ros"
    package.mkdir(parents=True)
    for name in (*SOURCES, "pyproject.toml"):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, package / name)
    build = subprocess.run([sys.executable, "-m", "colcon", "build", *flags], cwd=tmp_path, capture_output=True)
    assert build.returncode == 0, build.stderr.decode()
    prefix = tmp_path / "install" / "dhinf_ros"
    assert (prefix / "share" / "dhinf_ros" / "launch" / "simulation.launch.py").is_file()

    # Like the system's Python, which the system's colcon writes into its scripts, this one has none of our libraries.
    venv.create(tmp_path / "system")
    unset = {name: value for name, value in os.environ.items() if name != "VIRTUAL_ENV"}

    def under_system_python(*words, **variables):
        shell = ["sh", "-c", '. install/setup.sh && exec "$@"', "sh", tmp_path / "system" / "bin" / "python", *words]
        return subprocess.run(shell, cwd=tmp_path, env=unset | variables, capture_output=True, text=True)

    for script in (prefix / "bin" / "dhinf", prefix / "lib" / "dhinf_ros" / "dhinf"):
        assert dh.__version__ in under_system_python(script, "--version", VIRTUAL_ENV=sys.prefix).stdout
        inactive = under_system_python(script, "--version")
        assert inactive.returncode == 1 and "cannot import click; activate the virtual environment" in inactive.stderr
    launch_side = under_system_python("-c", "import dhinf_ros._ros.launch.options, dhinf_ros._ros.launch.remote_plan")
    assert launch_side.returncode == 0, launch_side.stderr
