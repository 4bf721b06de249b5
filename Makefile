GO      ?= go
TOOLS   ?= .tools
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
LDFLAGS := -s -w -X main.version=$(VERSION)
# The race detector needs a C compiler. Without one the tests still run.
RACE    ?= $(if $(shell command -v $$($(GO) env CC)),-race)
# Slow tests sit behind these build tags, each with its own target below.
TAGS     := bench,soak,vm,packaging,release
FUZZTIME ?= 10m

export PATH := $(abspath $(TOOLS)):$(PATH)

.PHONY: build demo test test-release test-vm soak flood bench fuzz lint tools clean

build:
	CGO_ENABLED=0 $(GO) build -ldflags '$(LDFLAGS)' -o bin/aggfw ./cmd/aggfw

demo: build
	@bin/aggfw demo

# Go shows what a passing package printed only with -v, and a test that could
# not run must be seen. So the tests leave those lines in a file.
test: $(TOOLS)/opa $(TOOLS)/regal
	@gaps=$$(mktemp); trap 'rm -f "$$gaps"' EXIT; set -x; \
	AGGFW_NOT_TESTED=$$gaps CGO_ENABLED=$(if $(RACE),1,0) $(GO) test $(RACE) -count=1 -timeout 30m ./...; \
	{ status=$$?; set +x; } 2>/dev/null; cat "$$gaps" >&2; exit $$status

test-release: $(TOOLS)/opa
	CGO_ENABLED=0 $(GO) test -tags release -count=1 -timeout 30m -v -run '^TestRelease' ./integration

test-vm:
	CGO_ENABLED=0 $(GO) test -tags vm -count=1 -timeout 50m -v -run '^TestVM$$' ./integration

soak:
	CGO_ENABLED=0 $(GO) test -tags soak -count=1 -timeout 0 -parallel 3 -v -run '^TestSoak' ./integration

flood:
	CGO_ENABLED=0 $(GO) test -tags soak -count=1 -timeout 30m -v -run '^TestFlood' ./integration

bench:
	CGO_ENABLED=0 $(GO) test -tags bench -count=1 -timeout 60m -p 1 -v -run '^TestBench' ./integration ./internal/tool/replay
	CGO_ENABLED=0 $(GO) test -run '^$$' -bench . -count 5 ./internal/engine

# Each fuzz target in turn, for FUZZTIME.
fuzz:
	@set -e; for package in $$($(GO) list ./...); do \
		for target in $$($(GO) test -list '^Fuzz' $$package | grep '^Fuzz'); do \
			$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$package; \
		done; \
	done

lint: $(TOOLS)/golangci-lint
	CGO_ENABLED=0 $(GO) build ./...
	CGO_ENABLED=0 $(GO) vet -tags $(TAGS) ./...
	CGO_ENABLED=0 $(TOOLS)/golangci-lint run ./...

tools: $(TOOLS)/golangci-lint $(TOOLS)/opa $(TOOLS)/regal $(TOOLS)/nfpm

install-tool = GOBIN=$(abspath $(TOOLS)) CGO_ENABLED=0 $(GO) install $(1)

$(TOOLS)/golangci-lint:
	$(call install-tool,github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0)

# The same OPA as the one that is embedded.
$(TOOLS)/opa:
	$(call install-tool,github.com/open-policy-agent/opa@$(shell $(GO) list -m -f '{{.Version}}' github.com/open-policy-agent/opa))

$(TOOLS)/regal:
	$(call install-tool,github.com/open-policy-agent/regal@v0.42.0)

$(TOOLS)/nfpm:
	$(call install-tool,github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0)

clean:
	rm -rf bin dist

include deploy/package.mk
