"""tenant_column= and defer_errors= in SQLAlchemy."""
import asyncio
import copy
import dataclasses
import pickle
import uuid
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from sqlalchemy import and_, or_, select, update
from sqlalchemy.dialects.postgresql import UUID, insert
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.ext.mutable import MutableDict
from sqlalchemy.orm import (Session, aliased, declarative_base, defer, joinedload, relationship,
                            with_loader_criteria)
from support import Deployment, Tenancy, raises_quietly

import ue
from ue.sqlalchemy import EncryptedJSON, EncryptedText

pytestmark = pytest.mark.filterwarnings("error::sqlalchemy.exc.SAWarning")


def models(tenants, **options):
    Base, options = declarative_base(), {"tenant_column": "tenant", **options}

    class Org(Base):
        __tablename__ = "orgs"
        name = sa.Column(sa.Text, primary_key=True)
        people = relationship(lambda: Person, back_populates="org")
        found = relationship(lambda: Person, lazy="dynamic", viewonly=True)

    class Person(Base):
        __tablename__ = "people"
        id = sa.Column(sa.Integer, primary_key=True)
        org_name = sa.Column("tenant", sa.ForeignKey("orgs.name"))
        org = relationship(Org, back_populates="people")
        name = sa.Column(sa.Text)
        email = sa.Column(EncryptedText(tenants, search="email:casefold", **options), unique=True)
        ssn = sa.Column(EncryptedText(tenants, context_column="id", envelope=True,
                                      authenticated=True, **options))
        phones = sa.Column(sa.ARRAY(EncryptedText(tenants, **{**options, "converting": False})))

    return SimpleNamespace(Org=Org, Person=Person, table=Person.__table__, metadata=Base.metadata)


@pytest.fixture(scope="module")
def tenancy(server, tmp_path_factory):
    return Tenancy(server, tmp_path_factory.mktemp("sqlalchemy_tenants"))


@pytest.fixture
def start(tenancy, tmp_path):
    """Ada is in acme and Bob in beta, with the same address."""
    engine = sa.create_engine(tenancy.url(), future=True)

    def start(**options):
        app = models(ue.Tenants(tenancy.copy_keys(tmp_path)), **options)
        app.metadata.create_all(engine)
        app.session, app.folder = session, tmp_path
        app.run, app.keys = session.execute, lambda: session.commit() or tenancy.keys_in("people")
        app.ids = lambda *where: sorted(session.scalars(select(app.Person.id).where(*where)))
        session.add_all(app.Person(id=n, org=app.Org(name=name), email="hush@x", ssn=f"hush {n}",
                                   phones=["hush", None]) for n, name in ((1, "acme"), (2, "beta")))
        session.commit()
        return app

    with Session(engine) as session:
        yield start
    engine.dispose()
    tenancy.sql("DROP TABLE IF EXISTS people, orgs, t")
    assert not tenancy.log_holds("hush")


@pytest.fixture
def app(start):
    return start()


def refused(app, action, error=ue.ArgumentError):
    text = raises_quietly(action if callable(action) else lambda: app.run(action).all(), error)
    app.session.rollback()
    return text


def test_every_write_takes_the_key_of_its_row(app):
    Person, session, table = app.Person, app.session, app.table
    session.bulk_insert_mappings(Person, [{"id": 3, "org_name": "beta", "ssn": "hush"}])
    session.bulk_save_objects([Person(id=4, org_name="acme", phones=[["hush"], ["hush"]])])
    app.run(insert(table).values([{"id": 5, "tenant": "acme", "ssn": "hush"},
                                  {"id": 6, "tenant": "beta", "ssn": "hush"}]))
    session.bulk_update_mappings(Person, [{"id": n, "email": f"hush{n}"} for n in (3, 4)])
    app.run(update(Person).where(Person.org_name == "beta").values(phones=["hush b"]))
    app.run(update(table).where(table.c.id == 5).values(ssn="hush e"))
    assert app.run(update(table).where(table.c.id == 99).values(ssn="hush")).rowcount == 0
    session.merge(Person(id=6, email="hush6"))
    session.get(Person, 1).ssn = "hush a"
    assert app.keys() == dict(enumerate(["acme", "beta", "beta", "acme", "acme", "beta"], 1))
    assert app.run(select(Person.email, Person.ssn, Person.phones).order_by(Person.id)).all() == [
        ("hush@x", "hush a", ["hush", None]), ("hush@x", "hush 2", ["hush b"]),
        ("hush3", "hush", ["hush b"]), ("hush4", None, [["hush"], ["hush"]]),
        (None, "hush e", None), ("hush6", "hush", ["hush b"])]
    assert app.run(select(Person.phones[1]).filter_by(id=2)).scalar() == "hush b"
    org = session.query(app.Org).options(joinedload(app.Org.people)).limit(1).one()
    assert len(org.people) == 3


def test_a_write_whose_tenant_is_unknown_is_refused(app):
    table = app.table
    (app.folder / ".key").write_bytes((app.folder / "acme.key").read_bytes())
    for tenant in None, "", f"../{app.folder.name}/acme", "acme\0", sa.func.lower("acme"):
        refused(app, insert(table).values(id=3, tenant=tenant, email="hush"))
    refused(app, insert(table).values(id=3, tenant="nobody", email="hush"), ue.NoCurrentKeyError)
    refused(app, insert(table).values(id=3, phones=["hush"]))
    for where in sa.true(), table.c.tenant != "acme", or_(table.c.tenant == "acme", table.c.id > 1):
        refused(app, update(table).where(where).values(email="hush"))
    refused(app, insert(table).from_select(
        ["id", "tenant", "email"], select(table.c.id + 2, sa.literal("acme"), table.c.email)))
    other = table.alias()
    refused(app, update(table).where(other.c.id == table.c.id + 1).values(email=other.c.email))
    app.run(insert(table).values(id=3))
    assert app.keys() == {1: "acme", 2: "beta"}


@pytest.mark.parametrize("way", ["attribute", "relationship", "merge", "mappings", "statement"])
def test_a_row_that_changes_its_tenant_is_encrypted_anew(app, way):
    Person, session = app.Person, app.session
    session.get(Person, 2).email = None
    session.commit()
    if way == "attribute":
        session.query(Person).options(defer(Person.ssn)).filter_by(id=1).one().org_name = "beta"
    elif way == "relationship":
        beta = session.get(app.Org, "beta")
        beta.people.append(session.get(Person, 1))
    elif way == "merge":
        session.merge(Person(id=1, org_name="beta"))
    elif way == "mappings":
        session.bulk_update_mappings(Person, [{"id": n, "org_name": "beta"} for n in (2, 1)])
    else:
        app.run(update(Person).where(Person.id == 1).values(org_name="beta"))
    assert app.keys() == {1: "beta", 2: "beta"}
    ada = session.get(Person, 1)
    assert (ada.email, ada.ssn, ada.phones) == ("hush@x", "hush 1", ["hush", None])


def test_other_changes_of_tenant_are_refused(app):
    Person, table = app.Person, app.table
    move = update(table).values(tenant="beta")
    for statement in (move, move.where(table.c.tenant == "acme").values(email="hush"),
                      update(Person).values(org_name="beta"),
                      update(table).where(table.c.id == 1).values(tenant=table.c.name),
                      update(table).where(table.c.id == 1).values(tenant=None),
                      move.where(table.c.id == 1).values(email=table.c.email),
                      select(move.returning(table.c.id).cte()),
                      update(table).values({sa.tuple_(table.c.tenant, table.c.name):
                                            sa.tuple_("beta", "Ada")}),
                      sa.lambda_stmt(lambda: update(table).values(tenant="beta"))):
        refused(app, lambda: app.run(statement))
    refused(app, lambda: app.session.query(Person).update({"org_name": "beta"}))
    refused(app, lambda: app.session.connection().execute(move.compile(app.session.bind)))
    assert "twice" in refused(app, lambda: app.run(
        update(table).where(table.c.id == sa.bindparam("n")).values(email=None),
        [{"n": 1, "tenant": "beta"}, {"n": 1, "tenant": "acme"}]))
    refused(app, lambda: app.session.delete(app.session.get(app.Org, "acme")) or app.keys())
    assert app.keys() == {1: "acme", 2: "beta"}
    app.run(move.values(email=None, ssn=None, phones=["hush"]))
    assert app.keys() == {1: "beta", 2: "beta"}


def test_upserts(app):
    table = app.table
    new = insert(table).values(id=1, tenant="beta", email="hush b", ssn="hush b")

    def upsert(target, *names, statement=new):
        return statement.on_conflict_do_update(
            index_elements=target, set_={name: statement.excluded[name] for name in names})

    for names in ["email"], ["tenant"], ["tenant", "email", "ssn"]:
        refused(app, upsert(["id"], *names))
    refused(app, new.on_conflict_do_update(index_elements=["id"], set_={"email": "hush"}))
    app.run(upsert([table.c.email], "phones", statement=insert(table).values(
        id=3, tenant="beta", email="HUSH@x", phones=["hush c"])))
    assert app.session.get(app.Person, 2).phones == ["hush c"]
    app.run(upsert(["id"], "tenant", "email", "ssn", "phones"))
    assert app.keys() == {1: "beta", 2: "beta"}


def test_a_stale_object_writes_under_the_key_that_its_row_has_now(app, tenancy):
    ada = app.session.get(app.Person, 1)
    with Session(app.session.bind) as other, other.begin():
        other.merge(app.Person(id=1, org_name="beta", email="hush new"))
    ada.ssn = "hush stale"
    assert app.keys() == {1: "beta", 2: "beta"}
    assert (ada.email, ada.ssn) == ("hush new", "hush stale")


def test_a_move_in_autocommit_overwrites_no_other_write(app):
    def write_between(connection, cursor, sql, *more):
        if sql.startswith("UPDATE"):
            app.run(update(table).where(table.c.id == 1).values(ssn="hush new"))
            app.session.commit()

    table = app.table
    move = update(table).where(table.c.id == 1).values(tenant="beta", email=None)
    with app.session.bind.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        connection.execute(move.values(tenant="acme", ssn="hush old"))
        sa.event.listen(connection, "before_cursor_execute", write_between)
        assert "transaction" in refused(app, lambda: connection.execute(move))
    assert app.keys() == {1: "acme", 2: "beta"}


def test_a_tenant_or_an_id_that_would_not_be_stored_is_refused(app):
    """SQLAlchemy takes a statement's columns from its first row."""
    table, second = app.table, {"id": 4, "tenant": "acme", "ssn": "hush"}
    for first in {"id": 3, "ssn": None}, {"tenant": "acme", "ssn": None}:
        refused(app, lambda: app.run(insert(table), [first, second]))
        refused(app, lambda: app.run(insert(table).values([first, second])))
    refused(app, lambda: app.run(insert(table), {**second, "tenant": ["acme"]}))


def test_no_value_comes_from_a_table_of_the_same_name(app):
    table, archived = app.table, app.table.to_metadata(sa.MetaData(), schema="archive")
    assert "another row" in refused(app, update(table).where(archived.c.id == table.c.id)
                                    .values(email=archived.c.email))
    app.run(update(app.Person).values(email=app.Person.email))


def test_lookups_that_pin_the_tenant(app):
    Person, ids, other = app.Person, app.ids, aliased(app.Person)
    tenant, found = Person.org_name, Person.email == "HUSH@x"
    for n, name in (1, "acme"), (2, "beta"), (1, "acme"):  # From the second on, it is cached.
        assert ids(tenant == name, found) == ids(tenant.in_([name]), found) == [n]
        assert ids(tenant == name, Person.email != "hush@x") == []
        assert ids(~and_(tenant == name, Person.email.in_(["hush@x"]))) == [3 - n]
        assert [p.id for p in app.session.get(app.Org, name).found.filter(found)] == [n]
        assert app.run(select(Person.id).where(found, tenant == sa.bindparam("t")),
                       {"t": name}).all() == [(n,)]
        assert app.run(sa.lambda_stmt(lambda: select(Person.id).where(
            Person.org_name == name, Person.email == "hush@x"))).all() == [(n,)]
        assert app.run(select(Person.id).where(found).options(with_loader_criteria(
            Person, lambda cls: cls.org_name == name))).all() == [(n,)]
        assert app.run(select(other.id).where(other.org_name == name,
                                              other.email == "hush@x")).all() == [(n,)]
        inner = select(Person).subquery()
        assert app.run(select(inner.c.id).filter_by(tenant=name, email="hush@x")).all() == [(n,)]
    assert ids(tenant.in_(["acme", "beta"]), found) == [1, 2]
    assert ids(or_(and_(tenant == "acme", found), and_(tenant == "beta", found))) == [1, 2]
    assert ids(tenant.in_([]), found) == []
    ada = app.session.get(Person, 1)
    assert app.session.query(Person).filter(tenant == "acme", found).update({"name": "Ada"}) == 1
    assert ada.name == "Ada"


def test_lookups_that_could_miss_raise(app):
    Person, other = app.Person, aliased(app.Person)
    pin, found = Person.org_name == "acme", Person.email == "hush@x"
    mixed = select(Person.email, other.org_name).join(other, other.id != Person.id).subquery()
    ids = select(Person.id)
    for statement in (ids.where(found), ids.where(or_(pin, found)), ids.where(~pin, found),
                      ids.where(or_(pin, Person.id == 2), found), ids.where(found, Person.id == 1),
                      ids.where(or_(and_(pin, found), found)), select(found).where(or_(pin, found)),
                      ids.where(Person.org_name.not_in(["acme"]), found),
                      ids.where(Person.org_name == Person.name, found),
                      ids.join(other, other.id != Person.id).where(pin, other.email == "hush@x"),
                      ids.where(pin, Person.id.in_(ids.where(found).correlate(None))),
                      select(mixed.c[mixed.c.keys()[1]]).where(
                          list(mixed.c)[0] == "hush@x", list(mixed.c)[1] == "acme"),
                      sa.union_all(ids.where(pin, found), ids.where(found)),
                      sa.delete(app.table).where(found)):
        assert "tenant" in refused(app, statement)
    refused(app, lambda: ids.where(pin, found).compile(
        app.session.bind, compile_kwargs={"literal_binds": True}))
    refused(app, ids.where(Person.org_name == "nobody", found), ue.WrongKeyError)


def test_a_lookup_with_a_stale_file_of_one_tenant_raises(app, tenancy):
    (app.folder / "beta.key").write_text(
        ue.Keyring.generate("ue128-module", search=True).secret_text())
    with pytest.raises(sa.exc.DBAPIError, match="could miss rows"):
        app.ids(app.Person.org_name.in_(["acme", "beta"]), app.Person.email == "hush@x")


def test_a_value_under_another_tenants_key_is_not_returned(app, tenancy):
    tenancy.sql("UPDATE people SET tenant = CASE id WHEN 1 THEN 'beta' END")
    for column in app.Person, app.Person.email, app.Person.phones:
        assert "ue reencrypt --tenants" in refused(app, select(column).filter_by(id=1),
                                                   ue.WrongKeyError)
        refused(app, select(column).filter_by(id=2), ue.WrongKeyError)
    refused(app, sa.text("SELECT email FROM people").columns(app.table.c.email))


def test_converting_from_a_plain_column_and_from_a_shared_keyring(app, tenancy):
    tenancy.sql("CREATE TABLE t (id int PRIMARY KEY, tenant text, c text);"
                "INSERT INTO t VALUES (1, 'acme', 'x'), (2, 'beta', 'x')")
    (app.folder / "new.key").write_text(
        ue.Keyring.generate("ue128-module", search=True).secret_text())
    (app.folder / "untagged.key").write_text(ue.Keyring.generate("ue128-module").secret_text())
    table = sa.Table("t", sa.MetaData(), sa.Column("id", sa.Integer, primary_key=True),
                     sa.Column("tenant", sa.Text), sa.Column("c", EncryptedText(
                         ue.Tenants(app.folder), search="c", context_column="id",
                         tenant_column="tenant", converting=True)))
    lookup = select(table.c.id, table.c.c).filter_by(c="x").order_by(table.c.id)
    for ids in [1, 3], [1, 3, 4]:
        app.run(insert(table).values(id=ids[-1], tenant="acme", c="x"))
        assert app.run(lookup.filter_by(tenant="acme")).all() == [(n, "x") for n in ids]
        app.session.commit()
        refused(app, insert(table).values(id=9, c="x"))
        refused(app, lookup)
        if ids[-1] == 3:
            tenancy.command("encrypt-column", "--table=t", "--column=c", "--search=c",
                            "--context-column=id", "--finish")
    app.run(update(table).where(table.c.id == 2).values(c="x"))
    app.session.commit()
    assert tenancy.keys_in("t") == {1: "pii", 2: "beta", 3: "pii", 4: "acme"}
    refused(app, insert(table).values(id=9, tenant="acme", c="x").on_conflict_do_nothing(
        index_elements=[table.c.c]))
    (app.folder / "pii.key").write_text("UE-SECRET-KEY:cut")
    refused(app, lookup.filter_by(tenant="acme"), ue.KeyFileError)


class Hexadecimal(sa.types.TypeDecorator):
    impl, cache_ok = sa.Integer, True

    def process_bind_param(self, value, dialect):
        return int(value, 16)

    def process_result_value(self, value, dialect):
        return f"{value:x}"


@pytest.mark.parametrize("kind, name", [(sa.Integer, 7), (UUID(as_uuid=True), uuid.UUID(int=10))])
def test_tenants_of_other_types_and_from_a_default(app, kind, name):
    (app.folder / f"{name}.key").write_bytes((app.folder / "acme.key").read_bytes())

    class Thing(declarative_base()):
        __tablename__ = "t"
        id = sa.Column(Hexadecimal, primary_key=True, default="ff")
        tenant = sa.Column(kind, default=lambda: name)
        c = sa.Column(EncryptedText(ue.Tenants(app.folder), tenant_column="tenant"),
                      default="hush a", onupdate="hush b")
        n = sa.Column(sa.Integer)

    Thing.metadata.create_all(app.session.bind)
    app.session.add(thing := Thing())
    app.session.flush()
    assert (thing.tenant, thing.c) == (name, "hush a")
    thing.n = 1
    app.session.flush()
    assert thing.c == "hush b"


def test_what_a_declaration_may_not_be(app):
    tenants = ue.Tenants(app.folder)
    raises_quietly(lambda: EncryptedText(tenants), TypeError)
    raises_quietly(lambda: EncryptedText(tenants["acme"], tenant_column="tenant"), TypeError)
    for tenant in (sa.Column("other", sa.Text), sa.Column("tenant", sa.Float),
                   sa.Column("tenant", sa.Text, onupdate="beta"),
                   sa.Column("tenant", sa.Text, sa.ForeignKey("orgs.name", ondelete="SET NULL"))):
        table = sa.Table("t", sa.MetaData(), tenant,
                         sa.Column("c", EncryptedText(tenants, tenant_column="tenant")))
        refused(app, insert(table).values({tenant.name: "acme", "c": "hush"}))
    assert repr(EncryptedText(tenants, tenant_column="t", defer_errors=True)) == (
        "EncryptedText(tenant_column='t', defer_errors=True)")


@pytest.mark.parametrize("converting", [False, True])
def test_a_lookup_uses_its_index_with_the_extension_elsewhere(server, tmp_path, converting):
    def explain(connection, sent, *more):
        cursor = connection.connection.cursor()
        cursor.execute(b"SET enable_seqscan = off; EXPLAIN " + sent.query)
        plans.append(str(cursor.fetchall()))

    deployment = Deployment(server, tmp_path, "--search", schema="a b", suite="ue128-module")
    table = sa.Table("t", sa.MetaData(), sa.Column("tenant", sa.Text), sa.Column("c", EncryptedText(
        ue.Tenants(tmp_path), search="c", tenant_column="tenant", schema="a b",
        converting=converting)))
    plans = []
    with sa.create_engine(deployment.url("psycopg2")).begin() as connection:
        table.create(connection)
        connection.execute(insert(table), {"tenant": "pii", "c": "hush"})
        sa.event.listen(connection, "after_cursor_execute", explain)
        found = connection.execute(select(table.c.c).filter_by(tenant="pii", c="hush"))
        assert found.all() == [("hush",)]
    assert "ue_tag_c_" in plans[0]


def test_asyncpg(app, tenancy):
    async def go():
        engine = create_async_engine(tenancy.url("asyncpg"))
        async with AsyncSession(engine) as session:
            await session.merge(app.Person(id=1, org_name="beta", email="hush a"))
            ada = await session.scalar(select(app.Person).where(
                app.Person.org_name.in_(["acme", "beta"]), app.Person.email == "hush a"))
            assert (ada.ssn, ada.phones) == ("hush 1", ["hush", None])
            await session.commit()
        await engine.dispose()

    asyncio.run(go())
    assert app.keys() == {1: "beta", 2: "beta"}


def test_an_erased_tenant_fails_its_rows_by_default(app):
    (app.folder / "acme.key").unlink()
    assert "erased" in refused(app, select(app.Person), ue.WrongKeyError)
    assert app.session.get(app.Person, 2).ssn == "hush 2"


def test_deferred_errors(start, tenancy):
    app = start(defer_errors=True)
    Person, session = app.Person, app.session
    before = tenancy.sql("SELECT email::text, ssn::text, phones::text FROM people WHERE id = 1")
    (app.folder / "acme.key").unlink()
    ada, bob = session.query(Person).order_by(Person.id)
    for _ in "loaded", "expired":
        for name in "email", "ssn", "phones":
            assert "erased" in raises_quietly(lambda: getattr(ada, name), ue.WrongKeyError)
        assert (ada.org_name, bob.ssn, bob.phones) == ("acme", "hush 2", ["hush", None])
        ada.name = "Ada"
        sa.orm.attributes.flag_modified(ada, "ssn")
        session.commit()
    session.refresh(ada)
    session.expunge(ada)
    ada = session.merge(ada)
    session.commit()
    for statement in select(Person.ssn), select(Person, Person.phones), select(app.table):
        refused(app, statement, ue.WrongKeyError)
    refused(app, lambda: setattr(ada, "org_name", "beta") or session.flush(), ue.WrongKeyError)
    assert tenancy.sql("SELECT email::text, ssn::text, phones::text FROM people"
                       " WHERE name = 'Ada' AND tenant = 'acme'") == before
    session.delete(ada)
    assert app.keys() == {2: "beta"}


def test_deferred_errors_in_selectinload_and_in_a_subclass(start, tenancy):
    app = start(defer_errors=True)

    class Thing(declarative_base()):
        __table__ = sa.Table("t", sa.MetaData(), sa.Column("n", sa.Integer, primary_key=True))
        __mapper_args__ = {"polymorphic_on": sa.literal(1), "polymorphic_identity": 0}

    class Child(Thing):
        __table__ = models(ue.Tenants(app.folder), defer_errors=True).table
        __mapper_args__ = {"polymorphic_identity": 1,
                           "inherit_condition": __table__.c.id == Thing.__table__.c.n}

    tenancy.sql("CREATE TABLE t AS SELECT 1 AS n")
    (app.folder / "acme.key").unlink()
    org = app.session.get(app.Org, "acme", options=[sa.orm.selectinload(app.Org.people)])
    child = app.session.query(Thing).one()
    assert (org.people[0].org_name, child.tenant) == ("acme", "acme")
    for person in org.people[0], child:
        raises_quietly(lambda: person.ssn, ue.WrongKeyError)
    refused(app, select(app.Person, sa.orm.Bundle("a", sa.orm.Bundle("b", app.Person.ssn))),
            ue.WrongKeyError)


def test_a_composite_of_an_unreadable_value_raises(app):
    @dataclasses.dataclass
    class Contact:
        name: str
        email: str

        def __composite_values__(self):
            return self.name, self.email

    class Thing(declarative_base()):
        __table__ = models(ue.Tenants(app.folder), defer_errors=True).table
        contact = sa.orm.composite(Contact, __table__.c.name, __table__.c.email)

    (app.folder / "acme.key").unlink()
    ada, bob = app.session.query(Thing).order_by(Thing.id)
    for _ in "loaded", "refreshed":
        raises_quietly(lambda: ada.contact, ue.WrongKeyError)
        assert bob.contact == Contact(None, "hush@x")
        app.session.refresh(ada)


def test_a_service_with_only_a_public_key(app, tmp_path):
    keyring = ue.Keyring.generate("ue128-module")
    (tmp_path / "public").write_text(keyring.public_key().to_text())
    keys = ue.LiveKeyring("pii", tmp_path / "public")

    class Thing(declarative_base()):
        __tablename__ = "t"
        id = sa.Column(sa.Integer, primary_key=True)
        c = sa.Column(EncryptedText(keys, defer_errors=True))
        extra = sa.Column(MutableDict.as_mutable(EncryptedJSON(keys, defer_errors=True)))

    Thing.metadata.create_all(app.session.bind)
    app.session.add(thing := Thing(c="hush", extra={"a": "hush"}))
    app.session.commit()
    assert thing.id == 1
    raises_quietly(lambda: thing.extra, ue.WrongKeyError)
    held = pickle.loads(pickle.dumps(thing.__dict__["c"]))
    for use in str, bool, lambda value: value == "hush":
        raises_quietly(lambda: use(held), ue.WrongKeyError)
    thing.c = "hush again"
    assert thing.c == "hush again"
    app.session.commit()
    stored, extra = app.run(sa.text("SELECT c::text, extra::text FROM t")).one()
    assert keyring.decrypt(ue.Ciphertext(stored)) == b"hush again"
    assert keyring.decrypt(ue.Ciphertext(extra)) == b'{"a": "hush"}'


def test_a_type_can_be_copied_deeply(app):
    tenants = ue.Tenants(app.folder)
    for kind in (EncryptedJSON(tenants["acme"]), EncryptedText(lambda: tenants["acme"]),
                 sa.ARRAY(EncryptedText(tenants["acme"])), app.table.c.phones.type,
                 app.table.c.email.type):
        assert copy.deepcopy(kind)._static_cache_key == kind._static_cache_key
    table = sa.Table("people", sa.MetaData(), sa.Column("tenant", sa.Text),
                     sa.Column("email", copy.deepcopy(app.table.c.email.type)))
    assert app.run(select(table).filter_by(tenant="beta", email="hush@x")).all() == [
        ("beta", "hush@x")]
