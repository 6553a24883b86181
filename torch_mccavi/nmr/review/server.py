"""The HTTP side: who may ask, and what."""

import json
import logging
import os
import secrets
import socket
from collections.abc import Callable
from typing import Any

from flask import Flask, Response, abort, jsonify, request, send_file
from werkzeug.exceptions import HTTPException
from werkzeug.serving import BaseWSGIServer, make_server

from torch_mccavi.errors import InputError, MCCAVIError
from torch_mccavi.nmr.report.shell import page, page_file
from torch_mccavi.nmr.review.files import ForbiddenError, Form
from torch_mccavi.nmr.review.session import Session
from torch_mccavi.schema import from_table

LOOPBACK = "127.0.0.1"
_SCRIPTS = ("editor", "start", "connection")
_LARGEST_REQUEST = 2**16
_POLL_SECONDS = 20.0
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def listen(session: Session, port: int) -> tuple[BaseWSGIServer, str]:
    """The server, and the address that opens it. Port 0 takes any that is free."""
    try:
        listener = socket.create_server((LOOPBACK, port))
    except (OSError, OverflowError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise InputError(f"cannot listen on port {port}: {cause}. Choose another with --port.") from None
    with listener:
        port, token = listener.getsockname()[1], secrets.token_urlsafe(32)
        logging.getLogger("werkzeug").setLevel(logging.CRITICAL)  # its lines would hold the token
        server = make_server(LOOPBACK, port, _app(session, port, token), threaded=True, fd=listener.fileno())
    return server, f"http://{LOOPBACK}:{port}/?token={token}"


def _app(session: Session, port: int, token: str) -> Flask:
    app = Flask(__name__, static_folder=None)
    app.config["MAX_CONTENT_LENGTH"] = _LARGEST_REQUEST
    text = "".join(page([page_file(f"{name}.js", __package__) for name in _SCRIPTS], served=True))

    @app.before_request
    def guard() -> None:
        # A foreign Host is another site's name, pointed at this machine.
        if (host := request.headers.get("Host")) not in (f"{LOOPBACK}:{port}", f"localhost:{port}"):
            abort(403, "This server answers only under the address that it printed.")
        if request.headers.get("Origin") not in (None, f"http://{host}"):
            abort(403, "This server answers only its own page.")
        # No cookie holds the token, since other users' servers on this machine would be sent it.
        given = request.headers.get("X-Token") or request.args.get("token", "")
        if not secrets.compare_digest(given.encode(errors="replace"), token.encode()):
            abort(403, "Open the address that `mccavi review` printed, with its token.")

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    @app.errorhandler(HTTPException)
    @app.errorhandler(MCCAVIError)
    def refuse(error: Exception) -> Response:
        if isinstance(error, HTTPException):
            return Response(error.description, error.code, mimetype="text/plain")
        message = str(error).encode(errors="replace")
        return Response(message, 403 if isinstance(error, ForbiddenError) else 409, mimetype="text/plain")

    app.add_url_rule("/", "page", lambda: text)
    _add_reading(app, session)
    _add_actions(app, session)
    return app


def _add_reading(app: Flask, session: Session) -> None:
    @app.get("/changes")
    def changes() -> Response:
        newer = session.page_state.since(request.args.get("since", 0, int), _POLL_SECONDS)
        return Response(newer, mimetype="application/json")

    @app.get("/curves")
    def curves() -> Response:
        packed = session.run(request.args["run"]).curves(
            request.args["spectrum"], request.args.get("metabolite"), request.args.get("reach", 0.1, float)
        )
        return Response(packed, mimetype="text/plain")

    @app.get("/pattern")
    def pattern() -> Response:
        from torch_mccavi.nmr.job.output.unknowns import library_pattern

        if not (unknowns := json.loads(session.page_state.part("unknowns"))):
            raise InputError("this run has no unknown peaks")
        return jsonify(library_pattern(request.args["name"], *unknowns["placing"]))

    @app.get("/table")
    def table() -> Response:
        path = session.run(request.args["run"]).table(request.args["name"])
        return send_file(path, "application/octet-stream", as_attachment=True, conditional=False)

    @app.get("/folder")
    def folder() -> Response:
        return jsonify(session.files.listing(request.args.get("path", "")))

    @app.get("/choices")
    def choices() -> Response:
        from torch_mccavi.nmr.library import PANELS

        return jsonify(panels=list(PANELS), runs=session.files.runs(), out=session.files.unused("results"))


def _add_actions(app: Flask, session: Session) -> None:
    def action(work: Callable[[dict[str, Any]], Any]) -> None:
        def view() -> Response:
            try:
                body = json.loads(request.get_data())
                json.dumps(body, ensure_ascii=False).encode()  # a lone surrogate could not be stored
            except (ValueError, RecursionError):
                body = None
            if not isinstance(body, dict):
                abort(400, "The request must be a JSON object.")
            return jsonify(work(body))

        app.add_url_rule(f"/{work.__name__}", work.__name__, view, methods=["POST"])

    @action
    def decide(body: dict[str, Any]) -> None:
        from torch_mccavi.nmr.review.deciding import Click

        run = session.run(body.pop("run", None))
        if "action" not in body:
            raise InputError("the decision has no action")
        run.decide(from_table(Click, body, "the decision"))

    @action
    def undo(body: dict[str, Any]) -> None:
        session.run(body.get("run")).undo(body.get("id"))

    @action
    def update(body: dict[str, Any]) -> None:
        session.update(body.get("run"))

    @action
    def stop(_: dict[str, Any]) -> None:
        session.stop()

    @action
    def choose(body: dict[str, Any]) -> None:
        session.open(str(body.get("path")))

    @action
    def start(body: dict[str, Any]) -> None:
        session.start(from_table(Form, body, "the form"))

    @action
    def inspect(body: dict[str, Any]) -> dict[str, Any]:
        return session.files.inspect(from_table(Form, body, "the form"))

    @action
    def command(body: dict[str, Any]) -> str:
        from torch_mccavi.nmr.job.planning.request import command_line

        source, options = session.files.arguments(from_table(Form, body, "the form"))
        return command_line([str(source)], options)

    @action
    def example(_: dict[str, Any]) -> dict[str, Any]:
        from torch_mccavi.nmr.review.example import LISTED, MHZ, write_example

        write_example(session.files.find(name := session.files.unused("example")))
        return {
            **{"source": f"{name}/spectra.csv", "samples": f"{name}/samples.csv", "out": f"{name}/results"},
            **{"metabolites": ", ".join(LISTED), "mhz": str(MHZ), "reference": "TSP=0.5mM"},
        }
