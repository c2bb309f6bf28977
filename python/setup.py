"""Takes the version from its one source."""
import subprocess
from pathlib import Path

from setuptools import setup

script = Path(__file__).resolve().parent.parent / "scripts" / "version"
setup(version=subprocess.check_output(["sh", script], text=True).strip())
