"""The URL schemes that a scan path may have. To add one, see `sources/protocols/connection.py`."""

from typing import NamedTuple


class Scheme(NamedTuple):
    port: int  # This is used if the URL gives none.
    options: set[str]  # A scan path may set these, besides those that any server takes.
    # URLs of the same family lead to the same files, if their host and their path are the same.
    family: str


SCHEMES = {
    "sftp": Scheme(22, {"password", "key", "known_hosts"}, family="sftp"),
    "ftp": Scheme(21, {"password"}, family="ftp"),
    "ftps": Scheme(21, {"password", "certificate"}, family="ftp"),
    "s3": Scheme(0, {"endpoint", "profile", "anonymous", "certificate"}, family="s3"),
    "https": Scheme(443, {"password", "token", "certificate"}, family="http"),
    "http": Scheme(80, {"password", "token", "certificate"}, family="http"),
}
URL_STARTS = tuple(f"{name}://" for name in SCHEMES)
ANY_SCHEME = "|".join(SCHEMES)  # This is for regular expressions.
