"""As much of Google Cloud Storage's JSON API as gcsfs uses here, on loopback, with faults on request."""

import base64
import hashlib
import http.server
import itertools
import json
import re
import time
from urllib.parse import parse_qsl, unquote, urlsplit

PAGE = 7


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.generations, self.uploads = itertools.count(1), {}
        self.reset()

    def reset(self):
        self.objects, self.requests, self.latency = {}, [], 0
        self.fault = lambda kind, name: None
        """Gives the status with which to refuse a "list", "read", "write" or "delete", if any."""

    def put(self, name, content):
        self.objects[name] = content, next(self.generations)

    def contents(self, prefix=""):
        found = {name: content for name, (content, _) in dict(self.objects).items() if ".lease" not in name}
        return {
            name.removeprefix(prefix): content for name, content in found.items() if name.startswith(prefix)
        }

    def handle_error(self, request, client_address):
        """Killed clients hang up."""


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *arguments):
        pass

    def answer(self, status, body=b"", **headers):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def refuses(self, kind, name):
        time.sleep(self.server.latency)
        self.server.requests.append((kind, name))
        if status := self.server.fault(kind, name):
            self.answer(status, {"error": {"code": status, "message": "as the test asked"}})
        return status

    def described(self, name, stored):
        content, generation = stored
        times = dict.fromkeys(("timeCreated", "updated"), "2026-01-01T00:00:00.000Z")
        digest = base64.b64encode(hashlib.md5(content).digest()).decode()
        facts = {"size": str(len(content)), "generation": str(generation), "md5Hash": digest}
        return {"kind": "storage#object", "bucket": "bucket", "name": name, **facts, **times}

    def parsed(self):
        url = urlsplit(self.path)
        return unquote(url.path.partition("/o/")[2]), dict(parse_qsl(url.query))

    def do_GET(self):
        name, query = self.parsed()
        if not name:
            return self.refuses("list", query.get("prefix", "")) or self.list(query)
        if self.refuses("read", name):
            return None
        if not (stored := self.server.objects.get(name)):
            return self.answer(404, {"error": {"code": 404, "message": "No such object"}})
        if query.get("alt") != "media":
            return self.answer(200, self.described(name, stored))
        first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "bytes=0-").groups()
        return self.answer(
            206 if self.headers["Range"] else 200, stored[0][int(first) : int(last) + 1 if last else None]
        )

    def list(self, query):
        prefix, objects = query.get("prefix", ""), dict(self.server.objects)
        names = sorted(
            name for name in objects if name.startswith(prefix) and name > query.get("pageToken", "")
        )
        page = names[:PAGE]
        deeper = [name for name in page if query.get("delimiter") and "/" in name[len(prefix) :]]
        listing = {
            "kind": "storage#objects",
            "items": [self.described(name, objects[name]) for name in page if name not in deeper],
            "prefixes": sorted({name[: name.index("/", len(prefix)) + 1] for name in deeper}),
        }
        self.answer(200, listing | ({"nextPageToken": page[-1]} if names[PAGE:] else {}))

    def do_POST(self):
        query, length = self.parsed()[1], int(self.headers["Content-Length"] or 0)
        if len(body := self.rfile.read(length)) < length:
            return None
        if "upload_id" in query:
            name, received = self.server.uploads[query["upload_id"]]
            received += body
            if str(len(received)) != self.headers["Content-Range"].rpartition("/")[2]:
                return self.answer(308, Range=f"bytes=0-{len(received) - 1}")
            return self.store(name, bytes(received), query)
        if query["uploadType"] == "resumable":
            number = str(next(self.server.generations))
            self.server.uploads[number] = json.loads(body)["name"], bytearray()
            return self.answer(200, Location=f"http://{self.headers['Host']}{self.path}&upload_id={number}")
        _, metadata, rest = body.split(b"\n\n", 2)
        return self.store(
            json.loads(metadata.partition(b"\n--")[0])["name"], rest.rpartition(b"\n--")[0], query
        )

    def store(self, name, content, query):
        if self.refuses("write", name):
            return None
        if query.get("ifGenerationMatch") == "0" and name in self.server.objects:
            return self.answer(412, {"error": {"code": 412, "message": "It exists"}})
        self.server.put(name, content)
        return self.answer(200, self.described(name, self.server.objects[name]))

    def do_DELETE(self):
        name = self.parsed()[0]
        if not self.refuses("delete", name):
            self.answer(204 if self.server.objects.pop(name, None) else 404)
