"""An upload service that rejects copies of the pictures that it already has, on any number of threads.

python examples/upload_service.py uploads.fpdb 8000
curl --upload-file photo.jpg http://127.0.0.1:8000/
"""

import io
import json
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fpdb

MAX_BYTES = 50_000_000


def accept(db: fpdb.Database, name: str, data: bytes) -> tuple[HTTPStatus, dict]:
    try:
        # Decoding is the slow part, so it comes before the transaction, in parallel with other uploads.
        fingerprint = db.kind.fingerprint(io.BytesIO(data))
    except fpdb.InvalidValueError as error:
        return HTTPStatus.UNSUPPORTED_MEDIA_TYPE, {"error": str(error)}

    # Only one transaction runs at a time, so of two copies that arrive together just one gets in.
    with db.transaction() as transaction:
        if matches := transaction.search(fingerprint):
            return HTTPStatus.CONFLICT, {"copy_of": matches[0].name, "score": matches[0].score}
        if name in transaction:
            return HTTPStatus.CONFLICT, {"error": "Another picture has that name."}
        transaction.add(name, fingerprint, fingerprint.facts)
    return HTTPStatus.CREATED, {"name": name}


def make_server(db: fpdb.Database, port: int) -> ThreadingHTTPServer:
    class Handler(BaseHTTPRequestHandler):
        def do_PUT(self) -> None:
            size = self.headers.get("Content-Length", "")
            if size.isdecimal() and int(size) <= MAX_BYTES:
                status, answer = accept(db, self.path.lstrip("/"), self.rfile.read(int(size)))
            else:
                status, answer = HTTPStatus.BAD_REQUEST, {"error": f"Send at most {MAX_BYTES:,} bytes."}
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode() + b"\n")

    return ThreadingHTTPServer(("127.0.0.1", port), Handler)


if __name__ == "__main__":
    with (
        fpdb.create(sys.argv[1], fpdb.Images(), exist_ok=True) as db,
        make_server(db, int(sys.argv[2])) as server,
    ):
        server.serve_forever()
