MODULES := . internal/testing/integration examples/tutorial examples/dendrite
GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT ?= $(CURDIR)/bin/golangci-lint
FUZZTIME ?= 5m

SHELL := bash
.SHELLFLAGS := -eu -o pipefail -c

.PHONY: test lint vet api api-baseline dumps bench fuzz

# Every module's tests, with the race detector.
test:
	for m in $(MODULES); do go -C $$m test -race -timeout 30m ./...; done

lint: $(GOLANGCI_LINT)
	for m in $(MODULES); do (cd $$m && $(GOLANGCI_LINT) run ./...); done

# Installed apart, so that no go.mod inherits its dependencies.
$(CURDIR)/bin/golangci-lint:
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

vet:
	for m in $(MODULES); do go -C $$m build ./...; go -C $$m vet ./...; go -C $$m mod tidy -diff; done

# Fails on a change that would break a program written against the baseline.
api:
	.ci/api check

# Adds today's exported API to what must keep working.
api-baseline: api
	.ci/api write

# Remakes the dumps of the newest schema, unless it is released.
dumps:
	go -C internal/testing/integration test ./sqlstore -count 1 -run '^TestADumpOfTodaysSchemaCanBeFinished$$' -dump

# One package at a time, so that benchmarks do not compete.
bench:
	{ go -C internal/testing/integration test -p 1 -run '^$$' -bench . -benchmem ./peers; \
	  go -C internal/testing/integration test -p 1 -run '^$$' -bench . -benchtime 1x -timeout 1h ./scale; \
	  go -C examples/dendrite test -p 1 -run '^$$' -bench . -benchtime 1x -timeout 1h ./...; \
	} | go -C internal/testing/integration run ./cmd/ratios

# Runs each fuzzer for FUZZTIME. "make test" runs only their seeds.
fuzz:
	for m in $(MODULES); do for p in $$(go -C $$m list ./...); do \
	  for f in $$(grep -ho '^func Fuzz[A-Za-z0-9_]*' $$(go -C $$m list -f '{{.Dir}}' $$p)/*.go | cut -c6-); do \
	    go -C $$m test -run '^$$' -fuzz "^$$f\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x $$p; \
	done; done; done
