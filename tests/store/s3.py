"""An S3 server on loopback that counts requests, and can deny deletes as S3 does."""

import logging
import re
import threading
import uuid
from collections import Counter
from contextlib import contextmanager

import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

from tests.store.cubes import without_id


class Bucket:
    def __init__(self):
        self.name, self.requests, self.denies_deletes = f"b{uuid.uuid4().hex}", Counter(), False
        self.written, self.access = [], {}
        self._moto = DomainDispatcherApplication(create_backend_app)

    @property
    def files(self):
        return s3fs.S3FileSystem(use_listings_cache=False, **self.access)

    def url(self, key):
        return f"s3://{self.name}/{key}"

    def contents(self, key):
        names = self.files.find(self.url(key))
        return {name.split(f"/{key}/")[1]: without_id(self.files.cat_file(name)) for name in names}

    def __call__(self, environ, respond):
        request = Request(environ)
        self.requests["LIST" if "list-type" in request.args else request.method] += 1
        if request.method == "PUT":
            self.written.append(request.path)
        if self.denies_deletes and request.method == "DELETE":
            return Response("<Error><Code>AccessDenied</Code></Error>", 403)(environ, respond)
        if self.denies_deletes and "delete" in request.args:  # a batch is denied with status 200
            keys = re.findall("<Key>.*?</Key>", request.get_data(as_text=True))
            errors = "".join(f"<Error>{key}<Code>AccessDenied</Code></Error>" for key in keys)
            return Response(f"<DeleteResult>{errors}</DeleteResult>")(environ, respond)
        return self._moto(environ, respond)


@contextmanager
def serve_bucket():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    bucket = Bucket()
    server = make_server("127.0.0.1", 0, bucket, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    bucket.access = {"key": "dummy", "secret": "dummy", "endpoint_url": f"http://127.0.0.1:{server.port}"}
    try:
        bucket.files.mkdir(bucket.name)
        yield bucket
    finally:
        server.shutdown()
        server.server_close()
