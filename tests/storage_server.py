"""The part of Cloud Storage's JSON API that gcsfs uses, in memory and on loopback."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.objects, self.requests, self.status = {}, [], None

    def handle_error(self, *_):
        """gcsfs hangs up on the requests that it no longer needs."""

    def answer(self, method, path, query, body):
        self.requests.append(method)
        if self.status:
            return self.status, {"error": {"code": self.status, "message": "made to fail"}}
        name = unquote(path.partition("/o/")[2])
        if path.startswith("/upload"):
            head, described, content = body.split(b"\n\n", 2)
            boundary = head.partition(b"\n")[0]  # newer versions of gcsfs draw it at random
            name = json.loads(described.partition(b"\n")[0])["name"]
            if "ifGenerationMatch" in query and name in self.objects:
                return 412, {"error": {"code": 412, "message": "it exists"}}
            self.objects[name] = content.removesuffix(b"\n%s--" % boundary)
        elif not name:
            return 200, self.listing(query.get("prefix", ""), query.get("delimiter"))
        if (content := self.objects.get(name)) is None:
            return 404, {"error": {"code": 404, "message": "no such object"}}
        if method == "DELETE":
            del self.objects[name]
        return 200, content if query.get("alt") == "media" else self.item(name, content)

    def item(self, name, content):
        return {
            "kind": "storage#object",
            "bucket": "lab",
            "name": name,
            "size": str(len(content)),
            "generation": "1",
        }

    def listing(self, prefix, delimiter):
        found = {
            name: content
            for name, content in self.objects.copy().items()
            if name.startswith(prefix)
        }
        deep = {name for name in found if delimiter and "/" in name.removeprefix(prefix)}
        folders = {prefix + name.removeprefix(prefix).partition("/")[0] + "/" for name in deep}
        items = [self.item(name, found[name]) for name in sorted(found.keys() - deep)]
        return {"kind": "storage#objects", "items": items, "prefixes": sorted(folders)}


class Handler(BaseHTTPRequestHandler):
    def respond(self):
        url, body = urlsplit(self.path), self.rfile.read(int(self.headers["Content-Length"] or 0))
        status, content = self.server.answer(
            self.command, url.path, dict(parse_qsl(url.query)), body
        )
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        if status == 200 and (wanted := self.headers["Range"]):
            first, last = wanted.removeprefix("bytes=").split("-")
            content = content[int(first) : int(last) + 1 if last else None]
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_DELETE = respond

    def log_message(self, *_):
        pass
