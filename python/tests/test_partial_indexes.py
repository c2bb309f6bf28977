"""A value is unique only among the rows that are not deleted."""
import pytest
import sqlalchemy as sa
from support import python
from test_adoption import empty, schema_of  # noqa: F401
from test_migrations import ALEMBIC_ENVIRONMENT
from test_other_packages import Project, fast_suite  # noqa: F401

import ue
from ue.sqlalchemy import EncryptedText

MODELS = """
class Person(models.Model):
    email = {}
    state = models.TextField(default="it's 5%")

    class Meta:
        constraints = [{}(fields=["email"], name="live", condition={})]
"""
LIVE = '''Q(state="it's 5%")'''
SEALED = "EncryptedTextField(search='email:casefold', null=True, converting={})"
SOFT_DELETE = """
from django.core.exceptions import ValidationError
people = Person.objects
for _ in 1, 2:
    people.filter(email=WORD).update(state="gone")
    Person(email=WORD).full_clean()
    people.create(email=WORD).full_clean()
with raises(IntegrityError, '"live"'):
    people.create(email=WORD)
Person(email=WORD, state="gone").full_clean()
if django.VERSION >= (4, 1):
    with raises(ValidationError, "live"):
        Person(email=WORD).full_clean()
"""


def predicates(deployment):
    return [where for where, in deployment.sql(
        "SELECT pg_get_expr(indpred, indrelid) FROM pg_index WHERE indisunique AND indisvalid"
        " AND pg_get_indexdef(indexrelid) ~ 'ue_tag[(]' ORDER BY 1")]


def test_django(searchable, tmp_path):
    project, soft_delete = Project(searchable, tmp_path), SOFT_DELETE.replace("WORD", "'hush'")
    sealed = SEALED.format(False)
    project.run("migrate()" + soft_delete, MODELS.format(sealed, "UniqueTags", LIVE))
    first = predicates(searchable)
    assert first == ["(state = 'it''s 5%'::text)"]
    searchable.command("rotate", "--new-tags")
    searchable.command("retire")
    project.run("migrate()" + soft_delete,
                MODELS.format(sealed, "UniqueTags", "~Q(state='gone') & Q(email__isnull=False)"))
    assert predicates(searchable) == ["((NOT (state = 'gone'::text)) AND (email IS NOT NULL))"]
    project.run("call_command('migrate', 'app', '0001')")
    assert predicates(searchable) == first


def test_django_refuses_a_condition_on_an_encrypted_value(searchable, tmp_path):
    Project(searchable, tmp_path).run("""
        from django.db import connection
        constraint, = Person._meta.constraints
        for constraint.condition in (~Q(email="hush"), Q(id=1) | Q(email__in=["hush"]),
                                     Q(email__gt="hush"), Q(state=models.F("email"))):
            assert findings() == [("ue.E001", "<class 'app.models.Person'>")]
            assert "hush" not in str(checks.run_checks())
            with raises(ue.ArgumentError, "email is encrypted"), connection.schema_editor() as edit:
                edit.create_model(Person)
        """, MODELS.format(SEALED.format(False), "UniqueTags", LIVE))


def test_django_converts_the_column_under_it(searchable, empty, tmp_path):  # noqa: F811
    project, soft_delete = Project(searchable, tmp_path), SOFT_DELETE.replace("WORD", "'ada'")
    project.run("migrate()" + soft_delete, MODELS.format(
        "models.TextField(null=True)", "models.UniqueConstraint", "~Q(state='gone')"))
    project.run("migrate()" + soft_delete, MODELS.format(SEALED.format(True), "UniqueTags", LIVE))
    # Of two values that differ in case, one is deleted, so they do not collide.
    searchable.sql("INSERT INTO app_person (email, state) VALUES ('ADA', 'gone')")
    searchable.command("encrypt-column", "--table=app_person", "--column=email", "--finish")
    project.run(soft_delete + "assert people.filter(email='ada').count() == 7")
    project.run("migrate()", on=empty)
    assert predicates(searchable) == ["(state = 'it''s 5%'::text)"]
    assert schema_of(empty) == schema_of(searchable)


def test_sqlalchemy_refuses_a_condition_on_an_encrypted_value(tmp_path):
    (tmp_path / "pii.key").write_text(ue.Keyring.generate("ue128-module").secret_text())
    keys = ue.LiveKeyring("pii", tmp_path / "pii.key")
    nick = sa.Table("people", sa.MetaData(),
                    sa.Column("nick", EncryptedText(keys, search="nick"))).c.nick
    for where in nick == "hush", nick != "hush", sa.or_(nick.is_(None), nick.in_(["hush"])):
        with pytest.raises(ue.ArgumentError, match="people.nick is encrypted.*condition"):
            sa.Index("live", nick.tag, postgresql_where=where)
    assert sa.Index("live", nick.tag, postgresql_where=nick.isnot(None)).table is nick.table


ALEMBIC = """
import pathlib, sys, types
import sqlalchemy as sa
from alembic import command, config
from sqlalchemy.dialects.postgresql import insert
import ue
from ue.sqlalchemy import EncryptedText

models = sys.modules["models"] = types.ModuleType("models")
keys, engine = ue.LiveKeyring("pii", "pii.key"), sa.create_engine(URL)
command.init(config.Config("alembic.ini"), "migrations")
pathlib.Path("migrations/env.py").write_text(ENVIRONMENT)
project = config.Config("alembic.ini")

def release(name, is_partial):
    models.metadata = sa.MetaData()
    people = sa.Table("people", models.metadata, sa.Column("live", sa.Boolean),
                      sa.Column("nick", EncryptedText(keys, search="nick")))
    sa.Index("by_nick", people.c.nick.tag, unique=True,
             **{"postgresql_where": people.c.live} if is_partial else {})
    script = command.revision(project, autogenerate=True, rev_id=name)
    command.upgrade(project, "head")
    return people, pathlib.Path(script.path).read_text()

def predicate():
    with engine.connect() as connection:
        return connection.exec_driver_sql("SELECT pg_get_expr(indpred, indrelid) FROM pg_index"
                                          " WHERE indexrelid = to_regclass('by_nick')").one()[0]

release("whole", False)
release("partial", True)
assert predicate() == "live"
people, script = release("same", True)
assert "op." not in script
upsert = insert(people).values(nick="hush", live=True).on_conflict_do_nothing(
    index_elements=[people.c.nick], index_where=people.c.live)
with engine.begin() as connection:
    connection.execute(insert(people), [{"nick": "hush", "live": False}] * 2)
    connection.execute(upsert), connection.execute(upsert)
    deleted = connection.execute(people.delete().returning(people.c.live)).scalars().all()
    assert deleted == [False, False, True]
release("whole_again", False)
assert predicate() is None
command.downgrade(project, "same")
"""


def test_alembic(searchable, tmp_path):
    url = repr(searchable.url())
    python(tmp_path, "-c", ALEMBIC.replace("URL", url).replace(
        "ENVIRONMENT", repr(ALEMBIC_ENVIRONMENT.replace("URL", url))))
    assert predicates(searchable) == ["live"]
