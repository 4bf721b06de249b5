# Installing and packaging. The packages hold what "make install" lays out.

PREFIX ?= /usr/local
# Only a system-wide install has a say in /etc, the users and the kernel.
SYSTEM_WIDE := $(filter /usr /usr/local,$(PREFIX))
SYSCONFDIR  ?= $(if $(SYSTEM_WIDE),/etc,$(PREFIX)/etc)
DIST        ?= dist
ARCHES      ?= amd64 arm64

# A package's version starts with a digit and grows with each commit:
# v1.2.0-3-gabc1234 becomes 1.2.0+3.gabc1234, and the 57th with no tag 0.0.0+57.gabc1234.
PACKAGE_VERSION ?= $(shell { git describe --tags --match 'v[0-9]*' || \
	echo "v0.0.0-$$(git rev-list --count HEAD || echo 0)-g$$(git rev-parse --short HEAD || echo 0)"; } 2>/dev/null | \
	sed -E 's/^v//; s/-([0-9]+)-(g[0-9a-f]+)$$/+\1.\2/; s/-/~/g')
export SOURCE_DATE_EPOCH ?= $(shell git log -1 --format=%ct 2>/dev/null)

# BINARY is installed, and bin/aggfw, which runs here, writes its documents.
BINARY ?= bin/aggfw
prefix := $(DESTDIR)$(PREFIX)
etc    := $(DESTDIR)$(SYSCONFDIR)/aggfw
completion.bash := $(prefix)/share/bash-completion/completions/aggfw
completion.zsh  := $(prefix)/share/zsh/site-functions/_aggfw
completion.fish := $(prefix)/share/fish/vendor_completions.d/aggfw.fish
# The files in deploy/ name the packages' paths.
relocate = sed 's|/etc/|$(SYSCONFDIR)/|g; s|/usr/bin/|$(PREFIX)/bin/|g'
# The packages' scripts serve make too, unless it is filling a staging folder.
script = $(if $(DESTDIR),,$(if $(SYSTEM_WIDE),PATH="$(PREFIX)/bin:$$PATH" sh -c "$$($(relocate) deploy/scripts/$(firstword $(1)))" $(1)))

.PHONY: install uninstall deb rpm test-packaging

# Not phony, so that "make build && sudo make install" needs no Go under sudo.
bin/aggfw: go.mod $(shell find . -name '.?*' -prune -o \( -name '*.go' -o -path './rego/*' \) -type f ! -path '*/testdata/*' -print)
	$(MAKE) build

install: bin/aggfw
	install -D -m 755 $(BINARY) '$(prefix)/bin/aggfw'
	install -D -m 644 deploy/systemd/aggfw.sysusers '$(prefix)/lib/sysusers.d/aggfw.conf'
	install -d '$(prefix)/lib/systemd/system' $(foreach sh,bash zsh fish,'$(dir $(completion.$(sh)))')
	umask 022; $(relocate) deploy/systemd/aggfw.service >'$(prefix)/lib/systemd/system/aggfw.service'
	umask 022; $(foreach sh,bash zsh fish,bin/aggfw completion $(sh) >'$(completion.$(sh))' &&) bin/aggfw man '$(prefix)/share/man/man1'
	rm -rf '$(prefix)/share/aggfw'
	install -D -m 644 -t '$(prefix)/share/aggfw' deploy/monitoring/* rego/schema/input.json
	umask 022; $(foreach f,aggfw.yaml keepalived.conf,$(relocate) deploy/$(f) >'$(prefix)/share/aggfw/$(f)' &&) true
	install -D -m 644 -t '$(prefix)/share/doc/aggfw' LICENSE README.md CONTRIBUTING.md
	install -D -m 644 -t '$(prefix)/share/doc/aggfw/docs' docs/*.md
	test -e '$(etc)/policy' || { umask 022; bin/aggfw init '$(etc)/policy' >/dev/null; }
	test -e '$(etc)/aggfw.yaml' || { umask 022; $(relocate) deploy/aggfw.yaml >'$(etc)/aggfw.yaml'; }
	$(call script,postinstall)

# The configuration and the policy stay.
uninstall:
	$(call script,preremove remove)
	rm -f '$(prefix)/bin/aggfw' '$(prefix)/lib/sysusers.d/aggfw.conf' '$(prefix)/lib/systemd/system/aggfw.service' \
		$(foreach sh,bash zsh fish,'$(completion.$(sh))') '$(prefix)'/share/man/man1/aggfw.1 '$(prefix)'/share/man/man1/aggfw-*.1
	rm -rf '$(prefix)/share/aggfw' '$(prefix)/share/doc/aggfw'
	$(call script,postremove remove)

deb rpm: build $(TOOLS)/nfpm
	@set -e; mkdir -p '$(DIST)'; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; \
	for arch in $(ARCHES); do \
		CGO_ENABLED=0 GOOS=linux GOARCH=$$arch $(GO) build -ldflags '$(LDFLAGS)' -o "$$work/aggfw" ./cmd/aggfw; \
		$(MAKE) -s install BINARY="$$work/aggfw" DESTDIR="$$work/$$arch" PREFIX=/usr SYSCONFDIR=/etc; \
		gzip -9n "$$work/$$arch"/usr/share/man/man1/*; \
		STAGE="$$work/$$arch" ARCH=$$arch PACKAGE_VERSION='$(PACKAGE_VERSION)' MAINTAINER="$${MAINTAINER:-The aggfw authors}" \
			$(TOOLS)/nfpm package --config deploy/nfpm.yaml --packager $@ --target '$(DIST)'; \
	done

test-packaging: $(TOOLS)/nfpm
	CGO_ENABLED=0 $(GO) test -tags packaging -count=1 -timeout 40m -v -run '^TestPackaging' ./integration
