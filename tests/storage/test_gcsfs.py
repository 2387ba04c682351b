"""Buckets through gcsfs's own code, which talks to a server of ours on loopback."""

import threading

import fsspec
import pytest
from gcsfs.extended_gcsfs import BucketType

import ecc_jax
from ecc_jax import InputError, Result, storage
from ecc_jax.storage import buckets, locks
from tests.helpers import BP, TINY, counts, exactly, same_weights
from tests.storage_server import Server

SCHEME = "loopback"
BUCKET = f"{SCHEME}://lab"


@pytest.fixture
def server():
    served = Server()

    class Local(fsspec.get_filesystem_class("gs")):
        protocol = SCHEME

        async def _lookup_bucket_type(self, bucket):
            """The real one would ask Google."""
            return BucketType.NON_HIERARCHICAL

        def __init__(self, **_):
            address = f"http://127.0.0.1:{served.server_port}"
            super().__init__(project="none", token="anon", endpoint_url=address)

    fsspec.register_implementation(SCHEME, Local, clobber=True)
    threading.Thread(target=served.serve_forever, args=(0.01,)).start()
    yield served
    served.shutdown()
    served.server_close()


def test_a_second_reader_sees_what_was_written_since_its_listing(server):
    folder = storage.resolve(f"{BUCKET}/checkpoints")
    for count, name in enumerate(("20", "40"), 1):
        server.objects[f"checkpoints/{name}/checksum"] = b"0"
        assert len(list(folder.iterdir())) == count


def test_a_write_is_one_request(server):
    storage.write_bytes(f"{BUCKET}/file", b"content")
    assert (server.requests, server.objects) == (["POST"], {"file": b"content"})


def test_brackets_are_no_pattern(server):
    server.objects["run1/result.json"] = b"another run's"
    storage.write_bytes(f"{BUCKET}/run[1]/result.json", b"ours")
    assert server.objects == {"run1/result.json": b"another run's", "run[1]/result.json": b"ours"}


def test_a_run_in_a_folder_made_by_the_console(server, workdir):
    server.objects["run/"] = b""

    def train(**options):
        return ecc_jax.train("hamming_7_4", f"{BUCKET}/run", **TINY, **options)

    def stop_halfway(now, _):
        with pytest.raises(InputError, match="another run"):
            train()
        return now.step == 30

    assert train(callback=stop_halfway).step == ecc_jax.load(f"{BUCKET}/run").step == 30
    assert same_weights(train(), ecc_jax.load(workdir))
    path = f"{BUCKET}/run/result.json"
    for frames in (1000, 3000):
        exactly(BP, 2, frames, output=path)
    assert counts(Result.load(path)) == counts(exactly(BP, 2, 3000))
    assert not [name for name in server.objects if name.endswith(".lock")]


def test_an_http_error_is_one_line(server, run):
    server.status = 409
    flags = "--decoder=hard", "--code=bch_15_7", f"--output={BUCKET}/result.json"
    assert "made to fail" in run("evaluate", *flags, status=1)


def test_a_lease_holds_where_the_bucket_ignores_only_if_new(server, monkeypatch):
    upload, lock = buckets.BucketPath.upload, storage.resolve(f"{BUCKET}/.lock")
    monkeypatch.setattr(buckets.BucketPath, "upload", lambda self, it, *_: upload(self, it))
    with locks.exclusive(lock, "it"), pytest.raises(InputError, match="another run is using it"):
        locks.exclusive(lock, "it").__enter__()

    def a_rival_writes_meanwhile(seconds):
        server.objects[".lock"] = b"1e12 rival"

    monkeypatch.setattr(locks.time, "sleep", a_rival_writes_meanwhile)
    with pytest.raises(InputError, match="another run is using it"):
        locks.exclusive(lock, "it").__enter__()
