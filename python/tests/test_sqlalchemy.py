"""Every ordinary way to write and read with SQLAlchemy, and what it refuses."""
import asyncio
import contextvars
import datetime as dt
import uuid
from decimal import Decimal
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from support import Deployment, raises_quietly, run
from sqlalchemy import func, select, update
from sqlalchemy.dialects import postgresql
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.ext.mutable import MutableDict
from sqlalchemy.orm import Session, aliased, declarative_base, joinedload, relationship

import ue
import ue.sqlalchemy as encrypted
from ue.sqlalchemy import EncryptedText

IS_2 = not sa.__version__.startswith("1.")
pytestmark = pytest.mark.filterwarnings("error::sqlalchemy.exc.SAWarning",
                                        "ignore:Skipped unsupported reflection")


def models(keys, schema=None):
    Base = declarative_base()

    class Person(Base):
        __tablename__ = "people"
        id = sa.Column(sa.Integer, primary_key=True)
        name = sa.Column(sa.Text)
        email = sa.Column(EncryptedText(keys, search="email:casefold", schema=schema), unique=True)
        ssn = sa.Column(EncryptedText(keys, context="ssn", schema=schema))
        phones = sa.Column(sa.ARRAY(EncryptedText(keys, schema=schema)))
        notes = relationship(lambda: Note, order_by=lambda: Note.text)

    class Note(Base):
        __tablename__ = "notes"
        id = sa.Column(sa.Integer, primary_key=True)
        person_id = sa.Column(sa.ForeignKey("people.id"))
        title = sa.Column(sa.Text, unique=True)
        text = sa.Column(EncryptedText(keys, context_column="id", schema=schema))

    return SimpleNamespace(Person=Person, Note=Note, metadata=Base.metadata)


@pytest.fixture(params=["psycopg2", "psycopg"] if IS_2 else ["psycopg2"])
def app(searchable, request):
    app = models(searchable.keys())
    app.engine = sa.create_engine(searchable.url(request.param), future=True)
    app.metadata.create_all(app.engine)
    with Session(app.engine) as app.session:
        app.session.add_all(app.Person(id=i, email=f"hush{i}@x", ssn=f"hush {i}")
                            for i in (1, 2, 3))
        app.session.commit()
        app.all = lambda statement: app.session.execute(statement).scalars().all()
        yield app
    app.engine.dispose()


def test_writing(app):
    Person, session, table = app.Person, app.session, app.Person.__table__
    session.execute(update(Person).where(Person.id == 1).values(ssn="hush a"))
    session.query(Person).filter_by(id=2).update({Person.ssn: "hush b"})
    session.query(Person).filter_by(id=3).update({"ssn": None}, synchronize_session="fetch")
    session.bulk_insert_mappings(Person, [{"id": 4, "ssn": "hush"}, {"id": 5, "ssn": "hush"}])
    session.bulk_update_mappings(Person, [{"id": 4, "ssn": "hush d"}])
    session.execute(insert(Person), [{"id": 6, "ssn": "hush f"}, {"id": 7, "ssn": "hush"}])
    session.execute(insert(table).values([{"id": 8, "ssn": "hush"}, {"id": 9, "ssn": "hush i"}]))
    session.execute(update(table).where(table.c.id == sa.bindparam("i")).values(
        ssn=sa.bindparam("s")), [{"i": 5, "s": "hush e"}, {"i": 7, "s": "hush g"}])
    new = insert(Person).values(id=8, ssn="hush h")
    session.execute(new.on_conflict_do_update(
        index_elements=[Person.id], set_={"ssn": func.coalesce(new.excluded.ssn, Person.ssn)}))
    session.execute(insert(table).from_select(["id", "ssn"], select(Person.id + 9, Person.ssn)
                                              .where(Person.id == 1)))
    assert app.all(select(Person.ssn).order_by(Person.id)) == [
        "hush a", "hush b", None, *(f"hush {c}" for c in "defghia")]
    assert app.all(select(Person.id).where(Person.ssn == None)) == [3]  # noqa: E711
    assert app.all(select(func.count(Person.ssn)).where(Person.ssn.is_not(None))) == [9]
    assert app.all(update(table).where(table.c.id == 1).values(ssn="hush").returning(table.c.ssn)
                   ) == ["hush"]
    assert "hush" not in str(new.compile(app.engine, compile_kwargs={"literal_binds": True}))


def test_arrays(app):
    for id, phones in (1, ["hush", None, ""]), (2, [["hush 1"], ["hush 2"]]), (3, []):
        app.session.get(app.Person, id).phones = phones
        app.session.commit()
        assert app.session.get(app.Person, id).phones == phones
    assert app.all(select(app.Person.phones[1]).where(app.Person.id == 1)) == ["hush"]


def test_searching(app, searchable):
    Person, session = app.Person, app.session
    ids = select(Person.id).order_by(Person.id)
    kept = ids.where(Person.email == "HUSH2@x")
    other = aliased(Person)
    for _ in "before", "after new tags":
        assert app.all(kept) == [2]
        assert app.all(ids.where(Person.email == "hush3@x")) == [3]
        assert app.all(ids.where(Person.email != "hush3@x")) == [1, 2]
        assert app.all(ids.where(Person.email.in_(["hush1@x", "hush3@x", None]))) == [1, 3]
        assert app.all(ids.where(Person.email.not_in(["hush1@x"]))) == [2, 3]
        assert app.all(ids.where(Person.email.in_([]))) == []
        assert app.all(ids.join(other, other.email.tag == Person.email.tag)) == [1, 2, 3]
        assert session.query(Person).filter_by(email="hush1@x").one().ssn == "hush 1"
        assert session.execute(ids.where(Person.email == sa.bindparam("e")), {"e": "hush1@x"}
                               ).all() == [(1,)]
        assert session.execute(ids.where(Person.email.in_(sa.bindparam("e", expanding=True))),
                               {"e": ["hush1@x"]}).all() == [(1,)]
        for n in 1, 2:
            email = f"hush{n}@x"
            assert app.all(sa.lambda_stmt(lambda: select(Person.id).where(Person.email == email))
                           ) == [n]
        session.commit()
        searchable.command("rotate", "--new-tags")
    plan = kept.compile(app.engine, compile_kwargs={"literal_binds": True})
    assert "ue_tag_email" in str(searchable.sql(f"EXPLAIN {plan}"))
    first = session.get(Person, 1)
    assert session.query(Person).filter(Person.email == "HUSH1@x").update({"name": "A"}) == 1
    assert first.name == "A"
    session.execute(insert(Person).values(id=9, email="Hush1@x").on_conflict_do_update(
        index_elements=[Person.email], set_={"ssn": "hush again"}))
    assert app.all(select(Person.ssn).where(Person.id.in_([1, 9]))) == ["hush again"]
    session.add(Person(id=4, email="HUSH2@X"))
    raises_quietly(session.flush, sa.exc.IntegrityError)


def test_a_client_without_the_current_key_is_told(app, searchable, tmp_path):
    (tmp_path / "copy.key").write_text(searchable.key_file.read_text())
    run("ue", "next", "-k", tmp_path / "copy.key")
    searchable.command("rotate", "--new-tags")
    Person = models(ue.LiveKeyring("pii", tmp_path / "copy.key")).Person
    assert "could miss rows" in raises_quietly(
        lambda: app.all(select(Person.id).where(Person.email == "hush1@x")), sa.exc.DBAPIError)


def test_what_cannot_work_is_refused_before_it_is_sent(app):
    Person, table = app.Person, app.Person.__table__
    ids, inner = select(Person.id), select(Person.id, Person.ssn.label("s")).subquery()
    statements = [
        lambda: ids.where(Person.ssn == "hush"), lambda: ids.where(Person.ssn.in_(["hush"])),
        lambda: ids.where(Person.email > "hush"), lambda: ids.where(Person.email.like("hush%")),
        lambda: ids.where(func.lower(Person.email) == "hush"),
        lambda: ids.where(sa.cast(Person.ssn, sa.Text) == "hush"),
        lambda: ids.where(sa.type_coerce(Person.ssn, sa.Text) == "hush"),
        lambda: ids.where(sa.literal("hush") == Person.email),
        lambda: ids.where(Person.name == Person.ssn), lambda: ids.where(Person.ssn == Person.email),
        lambda: ids.where(sa.tuple_(Person.id, Person.email).in_([(1, "hush")])),
        lambda: ids.where(Person.email.in_(select(Person.email))),
        lambda: ids.where(Person.phones.any("hush")), lambda: ids.where(Person.phones == ["hush"]),
        lambda: ids.where(Person.email.tag == "hush"),
        lambda: ids.where(Person.id.in_(ids.where(func.length(Person.ssn) > 3))),
        lambda: ids.order_by(Person.ssn), lambda: ids.order_by(sa.desc(Person.ssn)),
        lambda: ids.order_by("ssn"), lambda: select(Person.ssn.label("s")).order_by(sa.desc("s")),
        lambda: select(inner.c.id).order_by(inner.c.s), lambda: select(Person.ssn).distinct(),
        lambda: ids.distinct(Person.ssn), lambda: select(func.count()).group_by(Person.ssn),
        lambda: select(func.count(sa.distinct(Person.ssn))), lambda: select(func.max(Person.ssn)),
        lambda: select(func.coalesce(Person.ssn, "hush")),
        lambda: select(func.rank().over(order_by=Person.ssn)),
        lambda: sa.union(select(Person.ssn), select(Person.ssn)),
        lambda: sa.union_all(select(Person.ssn), select(sa.literal("hush"))),
        lambda: select(Person).options(joinedload(Person.notes)),
        lambda: update(table).values(ssn=sa.literal("hush")),
        lambda: update(table).values(ssn=func.upper("hush")),
        lambda: update(table).values(ssn=sa.case((table.c.id == 1, "hush"))),
        lambda: update(table).values(ssn=table.c.email),
        lambda: update(table).values(name=table.c.ssn),
        lambda: update(table).values(phones=postgresql.array(["hush"])),
        lambda: update(table).values({table.c.phones[1]: sa.literal("hush")}),
        lambda: insert(table).values([{"ssn": sa.literal("hush")}]),
        lambda: insert(table).from_select(["ssn"], select(sa.literal("hush"))),
        lambda: insert(table).values(id=1).on_conflict_do_update(
            index_elements=["id"], set_={"ssn": sa.literal("hush")}),
        lambda: sa.delete(table).where(func.lower(table.c.ssn) == "hush"),
    ]
    for number, statement in enumerate(statements):
        print(number)
        raises_quietly(lambda: app.session.execute(statement()))
    for whole_rows in select(Person).distinct(), select(Person).group_by(Person):
        assert len(app.all(whole_rows)) == 3
    assert app.all(select(func.ue_epoch(Person.ssn)).distinct()) == [0]
    assert len(app.all(sa.union_all(select(Person.ssn), select(Person.ssn)))) == 6


def test_errors_name_the_column_and_no_value(app, searchable):
    app.session.add(app.Person(id=4, email="hush", ssn=b"hush"))
    assert "people.ssn: expected str" in raises_quietly(app.session.flush, TypeError)
    app.session.rollback()
    searchable.sql("UPDATE people SET ssn = email")
    assert "people.ssn: wrong context" in raises_quietly(lambda: app.all(select(app.Person)))


def test_a_value_is_bound_to_its_row(app, searchable):
    Note, session, table = app.Note, app.session, app.Note.__table__
    session.add_all([Note(id=1, text="hush"), Note(id="002", text="hush 2"), Note(id=30)])
    session.commit()
    session.get(Note, 1).text = "hush 1"
    session.execute(update(Note).where(Note.id == 30).values(id=3, text="hush 3"))
    session.execute(insert(table), [{"id": 4, "text": "hush"}, {"id": 5, "text": "hush"}])
    session.execute(insert(table).values([{"id": 6, "text": "hush 6"}, {"id": 7, "text": None}]))
    session.bulk_update_mappings(Note, [{"id": 4, "text": "hush 4"}])
    new = insert(Note).values(id=5, text="hush 5", title="five")
    session.execute(new.on_conflict_do_update(index_elements=["id"], set_=dict(new.excluded)))
    session.query(Note).filter(Note.id == 7).update({"text": "hush 7"})
    session.commit()
    inner = select(Note).subquery()
    for source in Note, aliased(Note), inner.c:
        texts = app.all(select(source.text).order_by(source.id))
        assert texts == [f"hush {n}" for n in range(1, 8)]
    stored, = searchable.sql("SELECT text FROM notes WHERE id = 2")[0]
    assert searchable.keys().decrypt(ue.Ciphertext(stored), "2") == b"hush 2"
    for statement in [insert(table).values(text="hush"), update(table).values(text="hush"),
                      update(table).where(table.c.id == 1).values(id=8),
                      update(table).where((Note.id == 1) | (Note.id == 2)).values(text="hush"),
                      new.on_conflict_do_update(index_elements=["title"],
                                                set_={"text": new.excluded.text}),
                      new.on_conflict_do_update(index_elements=["id"], set_={"id": 9}),
                      insert(table).from_select(["id", "text"], select(Note.id + 9, Note.text)),
                      select(select(Note.text).subquery())]:
        assert "bound to" in raises_quietly(lambda: session.execute(statement))
    searchable.sql("UPDATE notes SET text = (SELECT text FROM notes WHERE id = 2) WHERE id = 1")
    raises_quietly(lambda: app.all(select(Note)), ue.WrongContextError)


def test_types_agree_with_encrypt_column(searchable):
    keys, row_id = searchable.keys(), uuid.uuid4()
    columns = {
        "int": (encrypted.EncryptedInteger, {}, -7),
        "numeric(5, 2)": (encrypted.EncryptedDecimal, {"scale": 2}, Decimal("1.5")),
        "bool": (encrypted.EncryptedBoolean, {}, False),
        "date": (encrypted.EncryptedDate, {}, dt.date(1815, 12, 10)),
        "time": (encrypted.EncryptedTime, {}, dt.time(1, 2, 3, 40)),
        "timestamptz": (encrypted.EncryptedDateTime, {}, dt.datetime(
            2000, 1, 1, tzinfo=dt.timezone(dt.timedelta(hours=2)))),
        "uuid": (encrypted.EncryptedUUID, {}, uuid.UUID(int=7))}
    searchable.sql(f"CREATE TABLE t AS SELECT '{row_id}'::uuid AS id, " + ", ".join(
        f"'{value}'::{name} AS c{n}" for n, (name, (_, _, value)) in enumerate(columns.items())))
    for n in range(len(columns)):
        searchable.command("encrypt-column", "--table=t", f"--column=c{n}", "--search=a",
                           "--context-column=id", "--finish")
    table = sa.Table(
        "t", sa.MetaData(),
        sa.Column("id", postgresql.UUID(as_uuid=True), primary_key=True, default=uuid.uuid4),
        *(sa.Column(f"c{n}", kind(keys, search="a", context_column="id", **options))
          for n, (kind, options, _) in enumerate(columns.values())))
    values = {f"c{n}": value for n, (_, _, value) in enumerate(columns.values())}
    with sa.create_engine(searchable.url()).begin() as connection:
        connection.execute(insert(table), values)
        rows = connection.execute(select(table).filter_by(**values)).all()
    assert [row[1:] for row in rows] == [tuple(values.values())] * 2


def test_what_cannot_be_declared(searchable):
    keys = searchable.keys()
    for parts in [lambda: [sa.Column("c", EncryptedText(keys), unique=True)],
                  lambda: [sa.Column("c", EncryptedText(keys), server_default="hush")],
                  lambda: [sa.Column("c", EncryptedText(keys), primary_key=True)],
                  lambda: [sa.Column("c", EncryptedText(keys, search="a")),
                           sa.UniqueConstraint("c")],
                  lambda: [sa.Column("c", EncryptedText(keys, search="a")), sa.Index("i", "c")],
                  lambda: [sa.Column("c", EncryptedText(keys, search=True))],
                  lambda: [sa.Column("c", encrypted.EncryptedJSON(keys, search="a"))],
                  lambda: [sa.Column("c", encrypted.EncryptedDecimal(keys, search="a"))]]:
        raises_quietly(lambda: sa.Table("t", sa.MetaData(), *parts()), ue.ArgumentError)


def test_reflection_copies_ciphertexts_and_refuses_plaintexts(app):
    table = sa.Table("people", sa.MetaData(), autoload_with=app.engine)
    row = app.session.execute(select(table.c.email, table.c.ssn).where(table.c.id == 1)).one()
    app.session.execute(insert(table).values(id=4, ssn=row.ssn))
    assert app.session.get(app.Person, 4).ssn == "hush 1" and ue.Ciphertext(row.email).label
    for column in "email", "ssn":
        raises_quietly(lambda: app.session.execute(update(table).values({column: "hush"})))
    copy = app.Person.__table__.to_metadata(sa.MetaData())
    assert [index.unique for index in copy.indexes] == [True]


@pytest.mark.parametrize("driver", ["asyncpg", "psycopg"] if IS_2 else ["asyncpg"])
def test_asynchronously_and_off_the_search_path(server, tmp_path, driver):
    deployment = Deployment(server, tmp_path, "--search", schema="Our Ext")
    app = models(deployment.keys(), schema="Our Ext")

    async def main():
        engine = create_async_engine(deployment.url(driver))
        async with engine.begin() as connection:
            await connection.run_sync(app.metadata.create_all)
        async with AsyncSession(engine) as session:
            session.add_all([app.Person(email=f"hush{n}", phones=["hush"]) for n in range(3)]
                            + [app.Note(id=1, text="hush")])
            await session.commit()
            await session.execute(update(app.Person).where(app.Person.email == "hush1")
                                  .values(ssn="hush 1"))
            found = await session.execute(select(app.Person.ssn, app.Person.phones, app.Note.text)
                                          .join(app.Note, sa.true())
                                          .where(app.Person.email.in_(["HUSH1"])))
            assert found.all() == [("hush 1", ["hush"], "hush")]
        await engine.dispose()

    asyncio.run(main())
    assert not deployment.log_holds("hush")


def test_tenants(searchable, tmp_path):
    tenant, tenants = contextvars.ContextVar("tenant"), ue.Tenants(tmp_path, searchable.conninfo)
    Person = models(lambda: tenants[tenant.get()]).Person
    engine = sa.create_engine(searchable.url())
    Person.metadata.create_all(engine)
    with Session(engine) as session:
        for name in "ab":
            run("ue", "keygen", "--search", "-k", tmp_path / f"{name}.key")
            run("ue", "publish", name, "-k", tmp_path / f"{name}.key", "-d", searchable.conninfo)
            tenant.set(name)
            session.add(Person(name=name, email="hush@x", ssn=f"hush {name}"))
            session.commit()
        assert session.query(Person.name).filter_by(email="hush@x").all() == [("b",)]
        assert session.query(Person.ssn).order_by(Person.id).all() == [("hush a",), ("hush b",)]
        (tmp_path / "a.key").unlink()
        raises_quietly(session.query(Person.ssn).filter_by(name="a").all, ue.WrongKeyError)
        assert session.query(Person.ssn).filter_by(name="b").all() == [("hush b",)]


class Cents(sa.types.TypeDecorator):
    impl, cache_ok = encrypted.EncryptedInteger, True

    def process_bind_param(self, value, dialect):
        return value and value * 100

    def process_result_value(self, value, dialect):
        return value and value // 100


def test_types_that_are_built_on_ours(app, searchable):
    keys, Base = searchable.keys(), declarative_base()
    tracked = MutableDict.as_mutable(encrypted.EncryptedJSON(keys))

    class Order(Base):
        __tablename__ = "orders"
        id = sa.Column(sa.Integer, primary_key=True)
        first, second = sa.Column(tracked), sa.Column(tracked)
        price = sa.Column(Cents(keys, search="price"))
        prices = sa.Column(sa.ARRAY(Cents(keys)))
        pay = sa.Column(encrypted.EncryptedDecimal(keys, scale=2, search="pay"))
        state = sa.Column(EncryptedText(keys, context_column="id"), default="hush new",
                          onupdate=lambda: "hush changed")

    Base.metadata.create_all(app.engine)
    order = Order(id=1, first={}, second={}, price=5, prices=[1, 2], pay=1)
    app.session.add(order)
    app.session.commit()
    assert order.state == "hush new"
    order.first["a"] = order.second["a"] = 1
    app.session.commit()
    assert (order.first, order.second, order.prices) == ({"a": 1}, {"a": 1}, [1, 2])
    assert order.state == "hush changed"
    for condition, ids in ((Order.price == 5, [1]), (Order.price.in_([5]), [1]),
                           (Order.price == 500, []), (Order.pay == Decimal("1.000"), [1]),
                           (Order.pay == Decimal("1.004"), [])):
        assert app.all(select(Order.id).where(condition)) == ids
    raises_quietly(lambda: app.session.execute(insert(Order).values(id=2, first=sa.JSON.NULL)))


def test_a_parameter_has_one_meaning(app):
    table, given = app.Person.__table__, sa.bindparam("given")
    for statement in (select(table.c.id).where((table.c.email == given) | (table.c.name == given)),
                      update(table).values(email=given, ssn=given),
                      update(table).values(ssn=given).where(table.c.email == given)):
        raises_quietly(lambda: app.session.execute(statement, {"given": "hush1@x"}))
    twice = select(table.c.id).where((table.c.email == given) & (table.c.email == given))
    assert app.session.execute(twice, {"given": "hush1@x"}).scalars().all() == [1]


def test_encryption_cannot_hide_from_the_checks(app, searchable):
    sealed = EncryptedText(searchable.keys(), search="email:casefold")
    table = sa.Table("people", sa.MetaData(),
                     sa.Column("email", sa.Text().with_variant(sealed, "postgresql")))
    for statement in table.select().where(table.c.email == "hush1@x"), insert(table):
        assert "variant" in raises_quietly(lambda: app.session.execute(statement))
    for option in "default", "onupdate":
        raises_quietly(lambda: sa.Table("t", sa.MetaData(),
                                        sa.Column("c", sealed, **{option: sa.literal("hush")})))
