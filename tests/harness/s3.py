"""S3 on loopback: moto, behind a layer that fails as real S3 and its imitators do."""

import secrets
import threading
from dataclasses import dataclass

import boto3
import obstore
from moto.moto_server.werkzeug_app import create_backend_app
from obstore.store import S3Store
from werkzeug import Request, Response
from werkzeug.serving import make_server

KEYS = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
TOKEN = "FwoGZXIvYXdzSESSIONTOKEN"  # S3 echoes the request's token in some errors


def error(status, code):
    fields = f"<Code>{code}</Code><Message>{TOKEN}</Message><Token-0>{TOKEN}</Token-0>"
    return Response(f"<Error>{fields}</Error>", status, mimetype="application/xml")


@dataclass
class Fault:
    applies: object  # to a request
    answer: object  # from a function that lets moto serve the request
    times: float
    fired: int = 0


class Server:
    def __init__(self):
        self.faults, self.requests, self.ignores_conditions = [], [], False
        self.awake = threading.Event()
        self._moto, self._lock = create_backend_app("s3"), threading.Lock()
        self.http = make_server("127.0.0.1", 0, self._serve, threaded=True)
        self.endpoint = f"http://127.0.0.1:{self.http.server_port}"
        self.client = boto3.client("s3", "us-east-1", endpoint_url=self.endpoint, **KEYS)

    def _serve(self, environ, start_response):
        def serve():
            with self._lock:  # moto's put-if-absent is not atomic by itself
                return Response.from_app(self._moto, environ, buffered=True)

        request = Request(environ, populate_request=False)
        if self.ignores_conditions:
            environ.pop("HTTP_IF_NONE_MATCH", None)
        with self._lock:
            self.requests.append(request)
            fault = next((f for f in self.faults if f.fired < f.times and f.applies(request)), None)
            if fault:
                fault.fired += 1
        answer = fault.answer(serve) if fault else serve()
        return answer(environ, start_response)


class Bucket:
    """A new bucket, and the faults that requests to it meet."""

    def __init__(self, server):
        self.server, self.name = server, f"fleet-{secrets.token_hex(4)}"
        self.url = f"s3://{self.name}/store"
        self.environment = {name.upper(): value for name, value in KEYS.items()}
        self.environment |= {"AWS_ENDPOINT_URL": server.endpoint, "AWS_REGION": "us-east-1"}
        server.client.create_bucket(Bucket=self.name)
        options = {"endpoint": server.endpoint, "client_options": {"allow_http": True}}
        self._objects = S3Store(self.name, **options, **KEYS)

    def names(self):
        return sorted(entry["path"] for entry in obstore.list(self._objects).collect())

    def upload(self, folder, prefix="store", only=("",)):
        for path in folder.rglob("*"):
            if path.is_file() and (name := str(path.relative_to(folder))).startswith(tuple(only)):
                obstore.put(self._objects, f"{prefix}/{name}", path.read_bytes())

    def download(self, folder, prefix="store"):
        for key in self.names():
            path = folder / key.removeprefix(f"{prefix}/")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(obstore.get(self._objects, key).bytes())
        return folder

    def set_versioning(self, status):
        self.server.client.put_bucket_versioning(
            Bucket=self.name, VersioningConfiguration={"Status": status}
        )

    def inject(self, answer, when=lambda _: True, times=float("inf")):
        self.server.faults.append(Fault(when, answer, times))
        return self.server.faults[-1]

    def fail(self, status, code, **options):
        return self.inject(lambda _: error(status, code), **options)

    def lose_answers(self, **options):
        """The request takes effect, and the client is told that it failed."""
        return self.inject(lambda serve: serve() and error(500, "InternalError"), **options)

    def fall_silent(self, **options):
        awake = self.server.awake
        return self.inject(lambda _: awake.wait() and error(503, "SlowDown"), **options)
