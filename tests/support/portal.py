"""The portal of docs/portals.md: a real nginx with TLS and a sign-in, before a real server."""

import os
import re
import ssl
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx

from tests.support.certificates import Authority
from tests.support.server import ROOT, Api, free_port
from tests.support.services import program, running

_PAGE = (ROOT / "docs" / "portals.md").read_text()
SETTINGS = {name.lower(): v for name, v in re.findall(r"export COHORTSMITH_(\w+)=(\S+)", _PAGE)}
PREFIX = SETTINGS["path_prefix"]
PERSON, PASSWORD = "ngozi", "open-sesame"


@dataclass
class Portal:
    url: str
    authority: Authority
    folder: Path

    def visitor(self, key=None):
        trust = ssl.create_default_context(cafile=self.authority.certificate)
        headers = {"X-API-Key": key} if key else {}
        signed_in = {"auth": (PERSON, PASSWORD), "headers": headers}
        return Api(base_url=self.url, verify=trust, timeout=180, trust_env=False, **signed_in)

    @property
    def logs(self):
        return "".join(log.read_text() for log in self.folder.glob("*.log"))


@contextmanager
def portal_before(upstream, changes=None):
    """`changes` are replacements in the documented block. `{ca}` in one is the authority's file."""
    port = free_port()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        authority = Authority(folder / "authority")
        certificate, key = authority.issue("portal")
        (folder / "people").write_text(f"{PERSON}:{{PLAIN}}{PASSWORD}\n")
        block = re.search(r"```nginx\n(.*?)```", _PAGE, re.DOTALL)[1]
        local = {
            "listen 443": f"listen 127.0.0.1:{port}",
            "127.0.0.1:8000": httpx.URL(upstream).netloc.decode(),
            "/etc/ssl/portal.pem": str(certificate),
            "/etc/ssl/portal.key": str(key),
            "/var/log/nginx": name,
            "/etc/nginx": name,
        }
        for old, new in (local | (changes or {})).items():
            assert old in block, old
            block = block.replace(old, new.replace("{ca}", str(authority.certificate)))
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        (folder / "nginx.conf").write_text(
            f"daemon off; pid nginx.pid; error_log main.log; {'user root;' * (os.geteuid() == 0)}\n"
            f"events {{}} http {{ {''.join(f'{k}_temp_path {k};' for k in kinds)}\n{block} }}"
        )
        command = [program("nginx"), "-p", name, "-c", "nginx.conf", "-e", "main.log"]
        checked = subprocess.run([*command, "-t"], capture_output=True, text=True)
        assert checked.returncode == 0, checked.stderr
        with running(command, port, PASSWORD, 15):
            yield Portal(f"https://127.0.0.1:{port}{PREFIX}", authority, folder)
