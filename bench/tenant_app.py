"""An application, as a process of its own, that writes and reads one row for each tenant."""
import sys
from pathlib import Path

from sqlalchemy import Column, Integer, MetaData, Table, Text, create_engine, select

import ue
from ue.sqlalchemy import EncryptedText


def main() -> None:
    names = sorted(path.stem for path in Path(sys.argv[1]).iterdir())
    table = Table("t", MetaData(), Column("id", Integer, primary_key=True), Column("tenant", Text),
                  Column("c", EncryptedText(ue.Tenants(sys.argv[1]), tenant_column="tenant")))
    with create_engine("postgresql+psycopg2://").connect() as connection:
        with connection.begin() as transaction:
            for number, name in enumerate(names, 1):
                connection.execute(table.insert(), {"id": -number, "tenant": name, "c": name})
            read = connection.execute(select(table).where(table.c.id < 0).order_by(-table.c.id))
            if [row.c for row in read] != names:
                raise RuntimeError("a value came back wrong")
            transaction.rollback()


if __name__ == "__main__":
    main()
