"""A certificate authority that belongs to one test."""

import subprocess

from tests.support.services import program

_NEW = ["req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]


class Authority:
    def __init__(self, folder):
        folder.mkdir()
        self._folder = folder
        self.certificate, self._key = self._make("authority", "-addext", "keyUsage=keyCertSign")

    def issue(self, name, valid_for="IP:127.0.0.1"):
        """The paths of a certificate and of its key."""
        return self._make(
            name,
            *("-CA", self.certificate, "-CAkey", self._key),
            *("-addext", f"subjectAltName={valid_for}", "-addext", "basicConstraints=CA:FALSE"),
        )

    def _make(self, name, *options):
        certificate, key = self._folder / f"{name}.pem", self._folder / f"{name}.key"
        files = ["-subj", f"/CN={name}", "-out", certificate, "-keyout", key]
        subprocess.run(
            [program("openssl"), *_NEW, *files, *options], check=True, capture_output=True
        )
        return certificate, key
