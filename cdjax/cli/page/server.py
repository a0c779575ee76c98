"""Serves the page to this machine's user alone. No address of it names a file."""

import importlib.resources
import logging
import os
import secrets
import socket
import threading
import webbrowser
from typing import Any

import cv2
import flask
import numpy as np
import werkzeug.serving

from cdjax.cli.page.subject import Subject
from cdjax.labeling.active_learning.session import Question
from cdjax.runtime import UserError, require

_LAYERS = ("before", "after", "map")
_MOST_LEVELS = 12
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def make_app(subject: Subject, token: str) -> flask.Flask:
    """Returns the page's app, in which every address begins with the secret token."""
    app = flask.Flask(__name__, static_url_path=f"/{token}")
    lock, saving, names = threading.Lock(), threading.Lock(), list(subject.pairs)
    # Another site can point its own name at this machine, and can make the browser send requests here.
    app.config.update(TRUSTED_HOSTS=["127.0.0.1", "localhost"], MAX_CONTENT_LENGTH=2**22)

    @app.before_request
    def guard() -> None:
        request = flask.request
        has_token = secrets.compare_digest(request.path.split("/")[1].encode(), token.encode())
        if not has_token or request.origin not in (None, f"http://{request.host}"):
            flask.abort(403, "Open the address that cdjax printed.")

    @app.after_request
    def restrict(response: flask.Response) -> flask.Response:
        response.headers.update(_HEADERS)
        return response

    @app.errorhandler(UserError)
    def explain(error: UserError) -> tuple[dict[str, str], int]:
        return {"error": str(error)}, 400

    @app.get(f"/{token}/")
    def page() -> flask.Response:
        return app.send_static_file("page.html")

    @app.get(f"/{token}/leaflet.<any(js, css):kind>")
    def leaflet(kind: str) -> flask.Response:
        folder = importlib.resources.files("xstatic.pkg.leaflet") / "data"
        return flask.send_file(str(folder / f"leaflet.{kind}"))

    @app.get(f"/{token}/pairs")
    def pairs() -> list[str]:
        return names

    @app.get(f"/{token}/pairs/<int:index>")
    def pair(index: int) -> dict[str, Any]:
        return subject.describe(name_of(index))

    @app.get(f"/{token}/pairs/<int:index>/<any{_LAYERS}:layer>/<int:level>/<int:row>/<int:column>")
    def square(index: int, layer: str, level: int, row: int, column: int) -> flask.Response:
        name, place = name_of(index), (min(level, _MOST_LEVELS), row, column)
        if layer == "map":
            picture = subject.overlay(name, *place)
        else:
            bands = tuple(flask.request.args.get(color, 0, int) for color in "rgb")
            dates = subject.dates((name, bands), *place)
            picture = None if dates is None else dates[_LAYERS.index(layer)]
        picture = np.zeros((1, 1, 4), np.uint8) if picture is None else picture
        png = cv2.imencode(".png", picture[..., [2, 1, 0, 3]])[1]
        return flask.Response(png.tobytes(), mimetype="image/png")

    def name_of(index: int) -> str:
        return names[index] if index < len(names) else flask.abort(404)

    @app.get(f"/{token}/drawing")
    def drawing() -> dict[str, bool]:
        return {"drawing": subject.is_drawing}

    @app.get(f"/{token}/state")
    def state() -> dict[str, Any]:
        with lock:
            return subject.state()

    @app.post(f"/{token}/<any(answer, mark, undo, save):action>")
    def act(action: str) -> dict[str, Any]:
        body, arguments = flask.request.get_json(), list[Any]()
        try:
            method = getattr(subject, action)
            if action == "answer":
                arguments = [Question(**body["question"]), str(body["answer"])]
            elif action == "mark":
                pixels = [(int(row), int(column)) for row, column in body["pixels"]]
                arguments = [str(body["pair"]), pixels, str(body["answer"])]
        except (AttributeError, KeyError, TypeError, ValueError):
            flask.abort(400)
        with saving if action == "save" else lock:  # A large map takes minutes, and answering goes on.
            return {"result": method(*arguments)}

    return app


def serve(subject: Subject, port: int, opens_browser: bool) -> None:
    """Serves the page on 127.0.0.1 until it is interrupted."""
    require(0 <= port < 2**16, f"--port is {port}. Give 1 to 65535, or 0 for any free one.")
    logging.getLogger("werkzeug").setLevel(logging.ERROR)  # Its log of requests would hold the token.
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise UserError(f"Cannot listen on port {port}: {cause}. Choose another --port.") from None
    token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
    with listener:
        app = make_app(subject, token)
        server = werkzeug.serving.make_server("127.0.0.1", port, app, threaded=True, fd=listener.fileno())
        address = f"http://127.0.0.1:{port}/{token}/"
        print(f"Open {address} in a browser. Ctrl-C ends it.", flush=True)
        if opens_browser:
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        server.serve_forever()
