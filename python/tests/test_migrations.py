"""Alembic and Django's migrations, through their own commands and with nothing set up for ue."""
import pytest
from support import python

ALEMBIC_MODELS = """
import sqlalchemy as sa
import ue
from ue.sqlalchemy import EncryptedDecimal, EncryptedText

keys, metadata = ue.LiveKeyring("pii", "pii.key"), sa.MetaData()

class Word(sa.types.TypeDecorator):
    impl, cache_ok = EncryptedText(keys, context="w"), True

people = sa.Table(
    "people", metadata, sa.Column("id", sa.Integer, primary_key=True),
    sa.Column("team", sa.Integer),
    sa.Column("email", EncryptedText(keys, search="email:casefold"), unique=True),
    sa.Column("pay", EncryptedDecimal(keys, scale=2, context_column="id")),
    sa.Column("phones", sa.ARRAY(EncryptedText(keys, context="it's"))), *[MORE])
"""
ALEMBIC_ENVIRONMENT = """
import sqlalchemy as sa
from alembic import context
from models import metadata

with sa.create_engine(URL).connect() as connection:
    context.configure(connection=connection, target_metadata=metadata, compare_type=True)
    with context.begin_transaction():
        context.run_migrations()
"""
DJANGO_MODELS = """
import ue
from django.contrib.postgres.fields import ArrayField
from django.db import models
from ue.django import EncryptedDecimalField, EncryptedTextField, UniqueTags

keys = ue.LiveKeyring("pii", "pii.key")

class Person(models.Model):
    team = models.IntegerField(null=True)
    email = EncryptedTextField(keys, search="email:casefold", unique=True, null=True)
    pay = EncryptedDecimalField(keys, max_digits=9, decimal_places=2,
                                context_column="id", null=True)
    phones = ArrayField(EncryptedTextField(keys, context="it's"), null=True)
"""


def tag_indexes(deployment):
    return deployment.sql(r"""
        SELECT substring(indexdef, 'ue_tag\(+(\w+)'), indexdef ~ 'UNIQUE' FROM pg_indexes
        WHERE indexdef ~ 'ue_tag\(' ORDER BY 1, 2""")


def test_alembic(searchable, tmp_path):
    def alembic(*arguments):
        return python(tmp_path, "-c", "import alembic.config; alembic.config.main()", *arguments)

    def migrate(name, more="", and_then=""):
        (tmp_path / "models.py").write_text(ALEMBIC_MODELS.replace("MORE", more) + and_then)
        alembic("revision", "--autogenerate", "--rev-id", name)
        alembic("upgrade", "head")
        script = (tmp_path / f"migrations/versions/{name}_.py").read_text()
        assert "LiveKeyring" not in script and "ue_keys" not in script and "ue_fence" not in script
        return script

    alembic("init", "migrations")
    (tmp_path / "migrations/env.py").write_text(
        ALEMBIC_ENVIRONMENT.replace("URL", repr(searchable.url())))
    migrate("first")
    assert tag_indexes(searchable) == [("email", True)]
    searchable.command("rotate")
    searchable.command("retire")
    assert "op." not in migrate("nothing")
    more = ('sa.Column("ssn", EncryptedText(keys, search="ssn"))',
            'sa.Index("by_team", people.c.team, people.c.ssn.tag, unique=True)')
    migrate("ssn", *more)
    assert tag_indexes(searchable) == [("email", True), ("ssn", False), ("ssn", True)]
    assert "op." not in migrate("again", *more)
    migrate("dropped")
    alembic("downgrade", "again")
    assert ("ssn", False) in tag_indexes(searchable)
    alembic("upgrade", "head")
    searchable.sql("ALTER TABLE people ADD code text")
    convert = "encrypt-column", "--table=people", "--column=code", "--search=code"
    searchable.command(*convert)
    assert "op." not in migrate("filling", 'sa.Column("code", sa.Text)')
    searchable.command(*convert, "--finish")
    script = migrate("swapped", 'sa.Column("code", EncryptedText(keys, search="code"))')
    assert "create_index" in script and "alter_column" not in script
    searchable.sql("ALTER TABLE people DROP CONSTRAINT ue_label_code")
    searchable.sql("INSERT INTO people (id, code) VALUES"
                   f" (1, '{searchable.keys().encrypt('hush', search='code').to_text()}')")
    relabelled = """sa.Column("code", EncryptedText(keys, search="it's 5%:casefold"))"""
    with pytest.raises(AssertionError, match="DETAIL.*another label"):
        migrate("relabelled", relabelled)
    searchable.command("reencrypt", "--table=people", "--column=code", "--search=it's 5%:casefold")
    alembic("upgrade", "head")
    assert "op." not in migrate("settled", relabelled)
    word = 'sa.Column("word", Word)'
    assert "EncryptedText(context='w')" in migrate("decorated", f"{relabelled}, {word}")
    with pytest.raises(AssertionError, match="HINT.*ue decrypt-column"):
        migrate("plain", 'sa.Column("code", sa.Text)')


def test_django(searchable, tmp_path):
    def migrate(more=""):
        (tmp_path / "app/models.py").write_text(DJANGO_MODELS + more)
        python(tmp_path, "-m", "django", "makemigrations", "app", "--noinput")
        python(tmp_path, "-m", "django", "migrate")
        python(tmp_path, "-m", "django", "makemigrations", "--check")

    (tmp_path / "app").mkdir()
    (tmp_path / "site_.py").write_text(f"""
SECRET_KEY, INSTALLED_APPS, DEFAULT_AUTO_FIELD = "x", ["app"], "django.db.models.AutoField"
DATABASES = {{"default": {{"ENGINE": "django.db.backends.postgresql", "NAME": "{searchable.name}",
                          "HOST": "{searchable.server}"}}}}""")
    migrate()
    assert tag_indexes(searchable) == [("email", True)]
    searchable.sql("INSERT INTO app_person DEFAULT VALUES")
    searchable.command("rotate")
    searchable.command("retire")
    migrate("""    ssn = EncryptedTextField(keys, search="ssn", default="hush")
    class Meta:
        constraints = [UniqueTags(fields=["team", "ssn"], name="by_team")]""")
    assert tag_indexes(searchable) == [("email", True), ("ssn", False), ("ssn", True)]
    assert python(tmp_path, "-m", "django", "shell", "-v0", "-c", "from app.models import Person;"
                  " print(Person.objects.get(ssn='hush').ssn)") == "hush\n"
    for field, hint in (('EncryptedTextField(keys, search="5%")', "ue reencrypt"),
                        ('EncryptedTextField(keys, search="ssn", context="c")', "new field"),
                        ("models.TextField()", "ue decrypt-column")):
        before = set(tmp_path.glob("app/migrations/*.py"))
        with pytest.raises(AssertionError, match=f"HINT.*{hint}"):
            migrate(f"    ssn = {field}")
        for added in set(tmp_path.glob("app/migrations/*.py")) - before:
            added.unlink()
    migrate()
    with open(tmp_path / "site_.py", "a") as settings:
        settings.write("\nimport ue\nUE_KEYS = ue.LiveKeyring('pii', 'pii.key')")
    python(tmp_path, "-m", "django", "migrate", "app", "zero")
    scripts = "".join(path.read_text() for path in tmp_path.glob("app/migrations/*.py"))
    assert "ue.django.EncryptedTextField(" in scripts and "LiveKeyring" not in scripts
