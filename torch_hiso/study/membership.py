"""All that a site must have in order before it reads a row or opens a port."""

import hashlib
import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from ipaddress import ip_address
from pathlib import Path

from torch_hiso.base.remarks import listed
from torch_hiso.base.settings.command_line import WrittenSettings
from torch_hiso.base.settings.data import Site
from torch_hiso.base.settings.job import TrainSettings
from torch_hiso.base.settings.site import SiteSettings
from torch_hiso.base.settings.study import Address, Study, read_study
from torch_hiso.base.settings.study_job import study_job
from torch_hiso.encoding.row_choice import with_implied
from torch_hiso.errors import InputError
from torch_hiso.run.storage.folders import Launch
from torch_hiso.run.storage.identity import version
from torch_hiso.study.transport.certificates import Certificate, read_certificate, read_key
from torch_hiso.study.transport.journal import FORMAT_VERSION

_VERSION = "the version of torch-hiso"


@dataclass(frozen=True)
class Membership:
    """`terms` is what all sites must have alike. A dry run may have no `key`."""

    site: SiteSettings
    study: Study
    settings: TrainSettings
    launch: Launch
    certificates: Mapping[str, Certificate]
    key: bytes
    terms: Mapping[str, str]
    disclose: frozenset[str]
    # The study's own `data.by_site`, without what this site's operator has added.
    by_site: Mapping[str, Site]

    @property
    def fingerprint(self) -> str:
        """A hash of the study's settings, its sites and links, and every certificate."""
        terms = sorted(term for term in self.terms.items() if term[0] != _VERSION)
        return hashlib.sha256(json.dumps(terms).encode()).hexdigest()

    def require_fingerprint(self) -> None:
        given = self.site.fingerprint
        if given is not None and "".join(filter(str.isalnum, given)).lower() != self.fingerprint:
            raise InputError(
                f"This site refuses to take part: {self.site.study} has the fingerprint "
                f"{self.fingerprint}, and not the one that was given. A setting or a certificate "
                "differs from the study that you approved. Ask for that one."
            )

    @property
    def ledger(self) -> Path | None:
        """Beside the key or, in a dry run that has none, beside the site's certificate."""
        site = self.site
        if site.policy.ledger != "auto":
            return Path(site.policy.ledger).expanduser() if site.policy.ledger else None
        return (site.key or self.study.sites[site.name].certificate).with_name(
            f"{site.name}.ledger"
        )

    @property
    def rank(self) -> int:
        return list(self.study.sites).index(self.site.name)

    @property
    def listen(self) -> Address | None:
        """Behind a firewall that forwards the port, the study's host is none of this machine's."""
        address = self.study.sites[self.site.name].address
        if self.site.listen or address is None or _is_loopback(address.host):
            return self.site.listen or address
        return Address("", address.port)


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def join_study(site: SiteSettings, record: WrittenSettings, folder: Path) -> Membership:
    study = read_study(site.study)
    if site.name not in study.sites:
        raise InputError(f"The study has no site {site.name}. Use one of {listed(study.sites)}.")
    if site.listen and not study.sites[site.name].address:
        raise InputError(
            f"The study gives {site.name} no address, so nobody dials it. Drop listen."
        )
    job = study_job(study, site)
    certificates = _certificates(study, site.name)
    key = read_key(site.key, certificates[site.name], site.name) if site.key else b""
    if not Path(site.data.path).expanduser().is_file():
        raise InputError(f"There is no file {site.data.path}. Check data.path.")
    terms = {
        _VERSION: f"{version() or 'unknown'} (protocol {FORMAT_VERSION})",
        "the list of sites": ", ".join(study.sites),
        **{f"the link {one}–{other}": "present" for one, other in sorted(study.links)},
        **{f"the certificate of {name}": c.fingerprint for name, c in certificates.items()},
        "the list of sites with an address": ", ".join(
            name for name, member in study.sites.items() if member.address
        ),
        **job.shared,
    }
    both = replace(job.record, overrides=record.overrides)
    launch = Launch(folder, False, both, module="site")
    settings = replace(job.settings, job=with_implied(job.settings.job))
    return Membership(
        site, study, settings, launch, certificates, key, terms, job.disclose, job.by_site
    )


def _certificates(study: Study, own: str) -> dict[str, Certificate]:
    found = {name: read_certificate(m.certificate, name) for name, m in study.sites.items()}
    owners: dict[str, str] = {}
    for name, certificate in found.items():
        if (first := owners.setdefault(certificate.fingerprint, name)) != name:
            raise InputError(f"{first} and {name} have one certificate. Each must run keygen.")
        if fault := certificate.fault():
            text = f"certificate of {name} {fault}. Replace it in every site's study, with keygen."
            if name == own:
                raise InputError(f"The {text}")
            print(f"warning: the {text}", file=sys.stderr)
    return found
