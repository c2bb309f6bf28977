# libue and the ue command: make -f client.mk [install | uninstall] [PREFIX=...] [DESTDIR=...]
VERSION := $(shell sh scripts/version)
SONAME = libue.so.1

BUILD ?= build
PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
DATADIR ?= $(PREFIX)/share
PG_CONFIG ?= pg_config
OBJCOPY ?= objcopy

CFLAGS ?= -O3 -g -fstack-protector-strong -D_FORTIFY_SOURCE=2
WARNINGS = -Wall -Wextra -Wshadow -Wformat=2 -Wmissing-prototypes -Wvla
COMPILE = $(CC) -std=gnu11 -pthread -fPIC -fvisibility=hidden $(WARNINGS) -MMD -MP \
	-D_GNU_SOURCE -DUE_VERSION='"$(VERSION)"' -Isrc/core $(CPPFLAGS) $(CFLAGS)
LINK = $(CC) -pthread $(CFLAGS) $(LDFLAGS)
CORE_LIBS = -lcrypto -lutf8proc
LIBPQ_INCLUDE = -I$(shell $(PG_CONFIG) --includedir)
LIBPQ = -L$(shell $(PG_CONFIG) --libdir) -lpq

CORE = $(patsubst %.c,$(BUILD)/%.o,$(wildcard src/core/*.c src/core/*/*.c src/core/*/kernel/*.c))
CLI = $(patsubst %.c,$(BUILD)/%.o,$(wildcard src/cli/*.c src/cli/*/*.c))

all: library $(BUILD)/ue
library: $(BUILD)/libue.a $(BUILD)/$(SONAME)

$(BUILD)/%.o: %.c ue.control
	@mkdir -p $(@D)
	$(COMPILE) $(INCLUDES) -c -o $@ $<

$(CLI): INCLUDES = -iquote src/cli $(LIBPQ_INCLUDE)

# One object with local internals, so that they cannot clash with an application's names.
$(BUILD)/libue.o: $(CORE)
	$(LD) -r -o $@ $^
	$(OBJCOPY) --localize-hidden $@

# With utf8proc inside, where that has an archive, so that "libue.a -lcrypto" is all a program needs.
$(BUILD)/libue.a: $(BUILD)/libue.o
	$(LD) -r -o $(BUILD)/whole.o $< $(wildcard $(shell $(CC) -print-file-name=libutf8proc.a))
	$(OBJCOPY) --wildcard --localize-symbol='utf8proc_*' $(BUILD)/whole.o
	rm -f $@
	$(AR) rcs $@ $(BUILD)/whole.o

$(BUILD)/$(SONAME): $(CORE)
	$(LINK) -shared -Wl,-soname,$(SONAME) -o $@ $^ $(CORE_LIBS)

$(BUILD)/ue: $(CLI) $(BUILD)/libue.o
	$(LINK) -o $@ $^ $(LIBPQ) -lcsv $(CORE_LIBS)

# Only the real root, installing for real, has a loader cache to refresh.
REFRESH_LOADER = $(if $(DESTDIR),,$(if $(filter /usr/%,$(LIBDIR)),[ "$$(id -u)" != 0 ] || ldconfig))

install-library: library
	install -D -m 644 -t '$(DESTDIR)$(INCLUDEDIR)' src/core/ue.h
	install -D -m 644 -t '$(DESTDIR)$(LIBDIR)' $(BUILD)/libue.a $(BUILD)/$(SONAME)
	ln -sf $(SONAME) '$(DESTDIR)$(LIBDIR)/libue.so'
	sed -e 's|@VERSION@|$(VERSION)|' -e 's|@LIBDIR@|$(LIBDIR)|' -e 's|@INCLUDEDIR@|$(INCLUDEDIR)|' \
		src/core/libue.pc.in | install -D -m 644 /dev/stdin '$(DESTDIR)$(LIBDIR)/pkgconfig/libue.pc'
	$(REFRESH_LOADER)

install: install-library $(BUILD)/ue
	install -D -m 755 -t '$(DESTDIR)$(BINDIR)' $(BUILD)/ue
	install -D -m 644 -t '$(DESTDIR)$(DATADIR)/man/man1' src/cli/ue.1
	install -D -m 644 src/cli/completion.bash '$(DESTDIR)$(DATADIR)/bash-completion/completions/ue'

uninstall:
	rm -f '$(DESTDIR)$(BINDIR)/ue' '$(DESTDIR)$(INCLUDEDIR)/ue.h' \
		$(foreach file,libue.a libue.so $(SONAME) pkgconfig/libue.pc,'$(DESTDIR)$(LIBDIR)/$(file)') \
		'$(DESTDIR)$(DATADIR)/man/man1/ue.1' '$(DESTDIR)$(DATADIR)/bash-completion/completions/ue'
	$(REFRESH_LOADER)

clean:
	rm -rf $(BUILD)

-include $(CORE:.o=.d) $(CLI:.o=.d)

.PHONY: all library install install-library uninstall clean
