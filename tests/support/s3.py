"""A small S3 server in memory, which can be slow, down, or in another region."""

import contextlib
import email.utils
import io
import threading
import time
import uuid
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

REGION = "eu-west-1"


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.objects, self.uploads, self.requests = {}, {}, []
        self.delay_s, self.down_until_s, self.refused = 0.0, 0.0, 0
        self.deny_next = 0
        self.on_request = lambda method, key: None
        self.environment = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.server_port}",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_DEFAULT_REGION": REGION,
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def fail_for(self, seconds):
        self.down_until_s = time.monotonic() + seconds

    def put(self, key, data):
        self.objects[key] = (data, int(time.time()))

    def handle_error(self, request, client_address):
        """Clients hang up."""


@contextlib.contextmanager
def serving():
    with Server() as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *args):
        pass

    def serve(self):
        server, url = self.server, urlsplit(self.path)
        key, query = unquote(url.path).lstrip("/").partition("/")[2], dict(parse_qsl(url.query, keep_blank_values=True))
        body = self.body()
        server.requests.append((self.command, key))
        server.on_request(self.command, key)
        time.sleep(server.delay_s)
        if time.monotonic() < server.down_until_s:
            server.refused += 1
            return self.answer(503, "<Error><Code>SlowDown</Code><Message>Please reduce your rate.</Message></Error>")
        if server.deny_next:
            server.deny_next -= 1
            return self.answer(403)
        if f"/{REGION}/" not in self.headers.get("Authorization", ""):
            return self.answer(301 if "Authorization" in self.headers else 403)
        if "uploads" in query:
            server.uploads[name := uuid.uuid4().hex] = {}
            return self.answer(
                200, f"<InitiateMultipartUploadResult><UploadId>{name}</UploadId></InitiateMultipartUploadResult>"
            )
        if "partNumber" in query:
            server.uploads[query["uploadId"]][int(query["partNumber"])] = body
        elif self.command == "POST":
            server.put(key, b"".join(part for _, part in sorted(server.uploads[query["uploadId"]].items())))
            return self.answer(200, "<CompleteMultipartUploadResult><ETag>x</ETag></CompleteMultipartUploadResult>")
        elif self.command == "PUT":
            server.put(key, body)
        elif self.command == "DELETE":
            server.objects.pop(key, None)
        elif "list-type" in query:
            return self.answer(200, self.listing(query))
        elif key:
            if key not in server.objects:
                return self.answer(404, "<Error><Code>NoSuchKey</Code></Error>")
            data, changed_s = server.objects[key]
            headers = {"Last-Modified": email.utils.formatdate(changed_s, usegmt=True)}
            if span := self.headers.get("Range"):
                first, last = map(int, span.removeprefix("bytes=").split("-"))
                return self.answer(206, data[first : last + 1], headers)
            return self.answer(200, data, headers)
        return self.answer(200)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def body(self):
        if "chunked" in self.headers.get("Transfer-Encoding", ""):
            data = unchunked(self.rfile)
        else:
            data = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        return unchunked(io.BytesIO(data)) if "aws-chunked" in self.headers.get("Content-Encoding", "") else data

    def listing(self, query):
        prefix, after, objects = query.get("prefix", ""), query.get("continuation-token", ""), dict(self.server.objects)
        names = {key for key in objects if key.startswith(prefix)}
        if "delimiter" in query:
            names = {prefix + "".join(name[len(prefix) :].partition("/")[:2]) for name in names}
        names = sorted(name for name in names if name > after)
        page, rows = names[: min(1000, int(query.get("max-keys", 1000)))], []
        for name in page:
            if "delimiter" in query and name.endswith("/") and name != prefix:
                rows.append(f"<CommonPrefixes><Prefix>{escape(name)}</Prefix></CommonPrefixes>")
                continue
            size, when = len(objects[name][0]), datetime.fromtimestamp(objects[name][1], UTC).isoformat()[:19]
            rows.append(
                f"<Contents><Key>{escape(name)}</Key><Size>{size}</Size><LastModified>{when}Z</LastModified></Contents>"
            )
        if len(names) > len(page):
            rows.append(
                f"<IsTruncated>true</IsTruncated><NextContinuationToken>{escape(page[-1])}</NextContinuationToken>"
            )
        return f"<ListBucketResult><KeyCount>{len(page)}</KeyCount>{''.join(rows)}</ListBucketResult>"

    def answer(self, code, data=b"", headers=()):
        data = data.encode() if isinstance(data, str) else data
        self.send_response(code)
        for name, value in {
            "Content-Length": len(data),
            "ETag": '"x"',
            "x-amz-bucket-region": REGION,
            **dict(headers),
        }.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(data)


def unchunked(stream):
    data = b""
    while size := int(stream.readline().split(b";")[0], 16):
        data += stream.read(size)
        stream.readline()
    while stream.readline().strip():
        pass
    return data
