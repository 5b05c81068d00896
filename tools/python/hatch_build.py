"""Puts libnmdb into the wheel: the file that NMDB_LIBRARY names, or else one that Cargo builds."""

import json
import os
import subprocess
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


def build_library(folder: str) -> str:
    command = ["cargo", "build", "--release", "--package", "libnmdb", "--message-format", "json-render-diagnostics"]
    messages = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    files: list[str] = [file for message in messages for file in json.loads(message).get("filenames", [])]
    return next(file for file in files if file.endswith("/libnmdb.so"))


class LibraryHook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        library = os.environ.get("NMDB_LIBRARY") or build_library(self.root)
        build_data["force_include"][library] = "nmdb/libnmdb.so"
        build_data.update(pure_python=False, infer_tag=True)
