"""Who is let in, and what a site tells the others when it will not or can't take part."""

import json
import socket
import tempfile
from datetime import UTC, datetime, timedelta

import grpc
import msgpack
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from local_studies import NAMES, RING, assert_pooled_model, has_sent, small_study, start_all

from torch_hiso.study.transport.certificates import make_pair, read_certificate
from torch_hiso.study.transport.frames import LARGEST_FRAME
from torch_hiso.study.transport.streams import METHOD, SERVICE

PATH = {"names": NAMES[:3], "links": RING[:2]}


def call_north(study, pair, *messages):
    """What north answers to a caller with this key and certificate, or the code of its refusal."""
    north = read_certificate(study.folder / "north.crt", "north")
    options = [("grpc.ssl_target_name_override", north.host), ("grpc.enable_http_proxy", 0)]
    credentials = grpc.ssl_channel_credentials(north.pem, *pair)
    with grpc.secure_channel(f"127.0.0.1:{study.ports['north']}", credentials, options) as channel:
        try:
            replies = channel.stream_stream(f"/{SERVICE}/{METHOD}")(iter(messages), timeout=60)
            return [msgpack.unpackb(reply)["kind"] for reply in replies]
        except grpc.RpcError as error:
            return error.code()


def pair_of(study, name):
    return [(study.folder / f"{name}.{ending}").read_bytes() for ending in ("key", "crt")]


def test_nobody_else_gets_in_and_the_run_goes_on(tmp_path):
    with small_study(tmp_path, **PATH) as study:
        start_all(study, but=["south"])
        study.wait_until(has_sent(study, "north", "setup"))
        log = tmp_path / "north/connections.log"

        def logged(text):
            study.wait_until(lambda: text in log.read_text(), 30)

        with socket.create_connection(("127.0.0.1", study.ports["north"])) as plain:
            plain.sendall(b"GET / HTTP/1.1\r\n\r\n")
            logged("from 127.0.0.1: it did not speak TLS")
        socket.create_connection(("127.0.0.1", study.ports["north"])).close()
        logged("it sent nothing")
        key, certificate = make_pair("east", datetime.now(UTC) + timedelta(days=1))
        assert call_north(study, [key, certificate.pem]) == grpc.StatusCode.UNAVAILABLE
        logged("from 127.0.0.1: it opened no link with a certificate of the study")
        assert call_north(study, []) == grpc.StatusCode.UNAVAILABLE
        assert call_north(study, pair_of(study, "south")) == grpc.StatusCode.PERMISSION_DENIED
        logged("south is no neighbour of north")

        east = pair_of(study, "east")
        assert call_north(study, east, b"\xc1 no frame") == ["hello"]
        logged("malformed message from east: it is not MessagePack")
        stop = msgpack.packb({"kind": "stop", "reason": "none", "can_resume": False})
        assert call_north(study, east, stop) == ["hello"]
        logged("it is out of turn")
        call_north(study, east, bytes(LARGEST_FRAME + 1))
        logged("left without a greeting")

        study.start("south")
        assert_pooled_model(study)


def test_an_expired_certificate_is_turned_away_though_the_study_names_it(tmp_path):
    with small_study(tmp_path, names=NAMES[:2], links=RING[:1]) as study:
        key, certificate = make_pair("east", datetime.now(UTC) - timedelta(days=2))
        (tmp_path / "east.key").write_bytes(key)
        (tmp_path / "east.crt").write_bytes(certificate.pem)
        start_all(study)
        assert study.ends("east") == [1]
        assert "The certificate of east expired on" in study.output("east")
        study.wait_until(lambda: "Waiting for east" in study.output("north"))
        assert isinstance(call_north(study, [key, certificate.pem]), grpc.StatusCode)
        study.wait_until(lambda: "Turned away a connection" in study.output("north"), 30)
        assert study.audit("north") == []
        assert study.processes["north"].is_alive()


def test_a_site_says_nothing_to_a_listener_with_another_certificate(tmp_path):
    with small_study(tmp_path, names=NAMES[:2], links=RING[:1]) as study:
        study.start("north")
        study.wait_until(lambda: "Site north" in study.output("north"))
        other = make_pair("north", datetime.now(UTC) + timedelta(days=1))[1]
        (tmp_path / "north.crt").write_bytes(other.pem)
        study.start("east")
        study.wait_until(lambda: "have the same certificates" in study.output("east"), 60)
        assert study.audit("north") == study.audit("east") == []


def other_version():
    from torch_hiso.study import membership

    membership.version = lambda: "9.9"


@pytest.mark.parametrize(
    ("settings", "before", "named"),
    [(["l2=2"], None, ["l2 is", "2 at south"]), ([], other_version, ["version", "9.9"])],
)
def test_sites_that_differ_all_stop_and_name_the_difference(tmp_path, settings, before, named):
    with small_study(tmp_path, **PATH) as study:
        start_all(study, but=["south"])
        study.settings += settings
        study.start("south", before=before)
        assert study.ends() == [1] * 3
    for name in study.files:
        assert all(words in study.output(name) for words in named), study.outputs()
    assert "data" not in {line["kind"] for line in study.audit("south")}


def test_two_sites_that_each_list_themselves_first_still_meet_and_say_so(tmp_path):
    with small_study(tmp_path, names=NAMES[:2], links=[("north", "east")]) as study:
        with socket.create_server(("127.0.0.1", 0)) as free:
            for addresses in study.addresses.values():
                addresses["east"] = f"127.0.0.1:{free.getsockname()[1]}"
        study.start("north")
        study.files = dict(reversed(study.files.items()))
        study.start("east")
        assert study.ends() == [1, 1]
    assert "the list of sites is north, east at north" in study.output("north")


@pytest.mark.parametrize(
    ("row", "told"),
    [
        ("50,3,Quennell,1\n", "south refuses to take part. Its operator can say why."),
        ("50,3,Quennell,1,2,3\n", "south has stopped with an error"),
    ],
)
def test_a_site_that_stops_keeps_its_cells_at_home(tmp_path, row, told):
    with small_study(tmp_path, **PATH) as study:
        study.files["south"].write_text(study.files["south"].read_text() + row)
        start_all(study)
        assert study.ends() == [1] * 3, study.outputs()
    assert "Quennell" not in json.dumps(study.audit("south"))
    for name in ("north", "east"):
        assert told in study.output(name)
        assert "Quennell" not in study.output(name)
    if "policy" in told:
        assert "the category 'Quennell' of the column 'ward'" in study.output("south")
        assert "data" not in {line["kind"] for line in study.audit("south")}


def with_an_odd_temporary_folder():
    global kept
    kept = tempfile.TemporaryDirectory(prefix="a%41 #?", dir="/tmp")
    tempfile.tempdir = kept.name


def test_certificates_with_one_subject_and_any_temporary_folder(tmp_path):
    """Released keys had the name alone as their subject."""
    with small_study(
        tmp_path, names=NAMES[:3], links=[("north", "east"), ("north", "south")]
    ) as study:
        for name in study.files:
            key = serialization.load_pem_private_key(pair_of(study, name)[0], None)
            old = read_certificate(tmp_path / f"{name}.crt", name).parsed
            subject = x509.Name.from_rfc4514_string("CN=site")
            dates = old.not_valid_before_utc, old.not_valid_after_utc
            builder = x509.CertificateBuilder(
                subject, subject, key.public_key(), old.serial_number, *dates, list(old.extensions)
            )
            pem = builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
            (tmp_path / f"{name}.crt").write_bytes(pem)
        start_all(study, but=["north"])
        study.start("north", before=with_an_odd_temporary_folder)
        assert_pooled_model(study)
    assert "Turned away" not in study.outputs()
    assert "same certificates" not in study.outputs()
