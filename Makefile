# The extension, by PGXS.  client.mk builds libue and the ue command, and needs no server headers.
PG_CONFIG ?= pg_config

EXTENSION = ue
MODULE_big = ue
DATA = $(wildcard ue--*.sql)
OBJS = $(patsubst %.c,%.o,$(wildcard src/pg/*.c src/pg/*/*.c))
REGRESS = setup $(filter-out setup,$(sort $(basename $(notdir $(wildcard sql/*.sql)))))
REGRESS_OPTS = --encoding=UTF8 --no-locale
PG_CPPFLAGS = -Isrc/core -Isrc/pg -I$(includedir)
SHLIB_LINK = build/libue.o -Wl,--version-script=src/pg/exports.map $(libpq) -lcrypto -lutf8proc -pthread
EXTRA_CLEAN = build

# Inlining a call into the matrix product gains nothing, so no bitcode is built.
override with_llvm = no

PGXS := $(shell $(PG_CONFIG) --pgxs)
ifeq ($(wildcard $(shell $(PG_CONFIG) --includedir-server)/postgres.h),)
$(error PostgreSQL's server headers are missing: run scripts/packages build, or set PG_CONFIG. \
For libue and the ue command alone, run make -f client.mk)
endif
include $(PGXS)

override CFLAGS += -Wno-declaration-after-statement

# Beside a private PostgreSQL, so that whoever may install the extension may install the client.
PREFIX ?= $(if $(filter /usr/%,$(bindir)),/usr/local,$(patsubst %/,%,$(dir $(bindir))))
CLIENT = $(MAKE) -f client.mk PREFIX='$(PREFIX)' PG_CONFIG='$(PG_CONFIG)'

all: client
install: install-client
uninstall: uninstall-client
$(shlib): build/libue.o src/pg/exports.map
$(OBJS): $(wildcard src/pg/*.h src/pg/*/*.h) src/core/ue.h

build/libue.o: client ;

client:
	+$(CLIENT)

install-client: client
	+$(CLIENT) install

uninstall-client:
	+$(CLIENT) uninstall

format lint bench dist deb:
	PG_CONFIG='$(PG_CONFIG)' scripts/$@ $(ARGS)

.PHONY: client install-client uninstall-client format lint bench dist deb
