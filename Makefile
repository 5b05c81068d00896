# `make run` and `make test` do all the set-up on a fresh Debian, system packages included.

PREFIX ?= /usr/local
# More flags for `make run` and `make bench`, and a filter for `make test` and `make soak`.
ARGS ?=

export PATH := $(PATH):$(HOME)/.cargo/bin

RELEASE := $(or $(CARGO_TARGET_DIR),target)/release
QUICK := $(or $(CARGO_TARGET_DIR),target)/quick
NODE_MODULES := $(HOME)/.cache/nmdb/node/node_modules
BINARIES := nmdb nmdb-manager nmdb-cli nmdb-stats nmdb-bench
PAGE := $(wildcard daemon/services/src/web/page/*.js)
IN_GUEST := --config 'target."cfg(unix)".runner = "$(CURDIR)/tests/run-guest-tests"'
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)

.PHONY: build run cluster test test-threads test-guest carrier-costs lint bench soak soak-guest soak-cluster soak-upgrade fuzz deb check-install fixtures install

build:
	scripts/setup build
	cargo build --release

run:
	scripts/setup build
	cargo build --profile quick --bin nmdb --bin nmdb-cli
	$(QUICK)/nmdb -f --redis 127.0.0.1:6379 --memcached 127.0.0.1:11211 $(ARGS)

# etcd and three mirrored partitions on loopback, until Ctrl-C.
cluster:
	scripts/setup build cluster
	cargo build --profile quick --bin nmdb --bin nmdb-cli --bin nmdb-manager
	scripts/local-cluster $(QUICK)

# The whole-system tests run the binaries and link to libnmdb, which `cargo test` does not build.
test:
	scripts/setup build test
	cargo build --workspace
	cargo test --workspace --no-fail-fast -- $(ARGS)
	$(MAKE) test-threads ARGS="$(or $(ARGS),$(THREADED))"
	$(MAKE) test-guest

# The whole-system tests with I/O threads. `make test` runs those that depend on how sockets are served.
THREADED := access:: applications:: carriers:: classic:: client:: large_values:: lifecycle:: memcached:: mirrors:: \
	near_cache:: pressure:: protocol_cases:: redis::blocking redis::messages cluster::tls cluster::queues
test-threads:
	scripts/setup build test
	cargo build --workspace
	NMDB_IO_THREADS=2 cargo test --workspace --test system -- $(ARGS)

# The tests that need TIPC, SCTP, RDMA or systemd.
test-guest:
	scripts/setup build guest
	cargo build --workspace
	scripts/build-deb $(dir $(RELEASE))debug -Znone
	cargo test --workspace --test guest $(IN_GUEST) -- $(ARGS)

carrier-costs:
	$(MAKE) soak-guest ARGS=costs::

lint:
	scripts/setup build lint
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --test guest -- -D warnings
	git ls-files '*/src/*lib.rs' '*/src/*main.rs' | xargs cargo run --quiet --package nmdb-cycles
	git grep -lE '^#!/.*\b(ba)?sh$$' -- ':!*.md' ':!*.rs' | xargs shellcheck
	git ls-files '*.lua' | xargs luacheck --std lua51
	$(HOME)/.cache/nmdb/python/bin/ruff check --no-cache tests/clients tools/python
	$(HOME)/.cache/nmdb/python/bin/mypy --strict --cache-dir /dev/null tools/python
	rubocop --lint --cache false --disable-pending-cops tests/clients
	phpcs --standard=PSR12 --extensions=php tests/clients
	cd tests/clients && NODE_PATH=$(NODE_MODULES) $(NODE_MODULES)/.bin/eslint .
	NODE_PATH=$(NODE_MODULES) $(NODE_MODULES)/.bin/eslint --config tests/clients/eslint.config.js $(PAGE)
	$(NODE_MODULES)/.bin/tsc --allowJs --checkJs --noEmit --strict --target es2022 $(PAGE)

bench: build
	scripts/setup bench
	$(RELEASE)/nmdb-bench suite $(ARGS)

# The long runs of the whole-system tests, one at a time, on optimised binaries.
soak:
	scripts/setup build test
	cargo build --workspace --profile profiling
	cargo test --workspace --profile profiling --test system --test cluster -- --ignored --nocapture --test-threads 1 $(ARGS)

# The long runs in the guest, one at a time, on optimised binaries.
soak-guest:
	scripts/setup build test guest
	cargo build --workspace --profile profiling
	IN_GUEST_TIMEOUT=7200 cargo test --workspace --profile profiling --test guest $(IN_GUEST) -- \
		--ignored --nocapture --test-threads 1 $(ARGS)

# All protocols on a mirrored cluster, with kills and full disks. It needs root.
MINUTES ?= 20
soak-cluster:
	NMDB_SOAK_MINUTES=$(MINUTES) $(MAKE) soak ARGS=cluster::soak::

# A rolling upgrade and a package's upgrade from release 1.0.0, which is built from its commit.
FIRST_RELEASE := 3b2b34a5d2b2020345dbc9e99fab70d8632cf058
OLD := $(abspath $(dir $(RELEASE))1.0.0)
soak-upgrade:
	scripts/setup build test guest
	test -d $(OLD) || { mkdir -p $(OLD) && git archive $(FIRST_RELEASE) | tar -x -C $(OLD); }
	cd $(OLD) && cargo build --target-dir target && scripts/build-deb target/debug -Znone
	cargo build --workspace
	NMDB_OLD_RELEASE=$(OLD)/target/debug cargo test --workspace --test system -- --ignored --nocapture cluster::upgrade::
	$(MAKE) test-guest ARGS="--ignored the_package_upgrades"

# Ten minutes for each parser, and for the quick format. ARGS="60 resp" gives one parser a minute.
fuzz:
	scripts/setup build fuzz
	scripts/fuzz $(ARGS)

deb: build
	scripts/setup deb
	scripts/build-deb $(RELEASE)

check-install:
	scripts/setup build test deb
	scripts/check-install $(ARGS)

# Once for each release: the databases and the backup that all later ones must open.
fixtures:
	cargo build --workspace
	NMDB_FIXTURES=$(CURDIR)/tests/data/releases/$(VERSION) cargo test --workspace --test system -- --ignored fresh_fixtures

# Run `make` first: this builds nothing, so that it can run under sudo.
install:
	install -D -t $(DESTDIR)$(PREFIX)/bin $(addprefix $(RELEASE)/,$(BINARIES))
	install -D -m 644 -t $(DESTDIR)$(PREFIX)/lib $(RELEASE)/libnmdb.so $(RELEASE)/libnmdb.a
	install -D -m 644 -t $(DESTDIR)$(PREFIX)/include tools/libnmdb/nmdb.h
	install -d $(addprefix $(DESTDIR)$(PREFIX)/lib/,pkgconfig systemd/system)
	sed 's|@PREFIX@|$(PREFIX)|; s|@VERSION@|$(VERSION)|' tools/libnmdb/libnmdb.pc.in \
		>$(DESTDIR)$(PREFIX)/lib/pkgconfig/libnmdb.pc
	for unit in systemd/*.service; do \
		sed 's|/usr/bin/nmdb|$(PREFIX)/bin/nmdb|' $$unit >$(DESTDIR)$(PREFIX)/lib/systemd/system/$${unit##*/}; \
	done
	sed -E '/^Description=/s/nmdb/& %i/; s|/nmdb\.toml|/%i.toml|; /^[A-Za-z]+Directory=/s/nmdb$$/&-%i/' \
		$(DESTDIR)$(PREFIX)/lib/systemd/system/nmdb.service >$(DESTDIR)$(PREFIX)/lib/systemd/system/nmdb@.service
	sed -E '/^Description=/s/nmdb$$/& %i/; /^EnvironmentFile=/s/manager/&-%i/' \
		$(DESTDIR)$(PREFIX)/lib/systemd/system/nmdb-manager.service \
		>$(DESTDIR)$(PREFIX)/lib/systemd/system/nmdb-manager@.service
	for program in $(filter-out nmdb-stats,$(BINARIES)); do \
		$(RELEASE)/$$program --write-manuals $(DESTDIR)$(PREFIX)/share || exit; \
	done
	install -m 644 -t $(DESTDIR)$(PREFIX)/share/man/man1 packaging/nmdb-stats.1
	install -D -m 644 -t $(DESTDIR)$(PREFIX)/share/doc/nmdb docs/*.*
	install -D -m 644 -t $(DESTDIR)$(PREFIX)/share/doc/nmdb/guides docs/guides/*
	install -D -m 644 -t $(DESTDIR)$(PREFIX)/share/nmdb packaging/alerts.yml packaging/grafana.json
	install -D -m 644 systemd/nmdb.sysusers $(DESTDIR)$(PREFIX)/lib/sysusers.d/nmdb.conf
	test -e $(DESTDIR)/etc/nmdb/nmdb.toml || install -D -m 644 systemd/nmdb.toml $(DESTDIR)/etc/nmdb/nmdb.toml
