"""A small web service: sign up, look a user up by e-mail address, and edit.

    DATABASE_URL=postgresql:///app python3 app.py 8000                          the plain release
    DATABASE_URL=postgresql:///app UE_KEY_FILE=pii.key python3 app.py 8000      the encrypting one

The two differ in one column's type.  With CONVERTING=1, the encrypting release also works while the
column is still plain.  docs/guides/existing-columns.md has the steps from one to the other.
"""
from __future__ import annotations

import json
import os
import sys
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIServer, make_server

import sqlalchemy as sa
from sqlalchemy.orm import Session, declarative_base

import ue
from ue.sqlalchemy import EncryptedText

engine = sa.create_engine(os.environ["DATABASE_URL"])
Base: Any = declarative_base()
email_type: Any = sa.Text()
if "UE_KEY_FILE" in os.environ:
    email_type = EncryptedText(ue.LiveKeyring("pii", database=engine.raw_connection),
                               search="users.email:casefold",
                               converting="CONVERTING" in os.environ)


class User(Base):
    __tablename__ = "users"
    id = sa.Column(sa.Integer, primary_key=True)
    name = sa.Column(sa.Text, nullable=False)
    email = sa.Column(email_type, nullable=False, unique=True)


def respond(session: Any, action: str, form: dict[str, str]) -> tuple[str, Any]:
    # Looking first also holds while a rotation changes the tags, when the unique index does not.
    user = session.query(User).filter_by(email=form["email"]).first()
    if action == "/sign-up":
        if user is not None:
            return "409 Conflict", None
        user = User(name=form["name"], email=form["email"])
        session.add(user)
    elif user is None or action not in ("/look-up", "/edit"):
        return "404 Not Found", None
    elif action == "/edit":
        if "new_email" in form and session.query(User).filter(
                User.email == form["new_email"], User.id != user.id).count() > 0:
            return "409 Conflict", None
        user.name, user.email = form.get("name", user.name), form.get("new_email", user.email)
    session.flush()
    return "200 OK", {"id": user.id, "name": user.name, "email": user.email}


def application(request: dict[str, Any], start_response: Any) -> list[bytes]:
    """Each request is a POST of JSON, so that no address ends up in an access log."""
    try:
        form = json.loads(request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0)))
        with Session(engine) as session, session.begin():
            status, body = respond(session, request["PATH_INFO"], form)
    except sa.exc.IntegrityError:
        status, body = "409 Conflict", None
    except (json.JSONDecodeError, KeyError):
        status, body = "400 Bad Request", None
    start_response(status, [("Content-Type", "application/json")])
    return [json.dumps(body).encode()]


class Server(ThreadingMixIn, WSGIServer):
    pass


if __name__ == "__main__":
    Base.metadata.create_all(engine)
    with make_server("127.0.0.1", int(sys.argv[1]), application, Server) as server:
        print(server.server_port, flush=True)
        server.serve_forever()
