.PHONY: test lint bench api ci

# Tests that need a server or a browser skip when it is not installed.
test:
	go test -race ./...
	go test ./e2e/outbox

lint:
	go vet ./...
	golangci-lint run ./...
	phpcs

bench:
	cd bench && go run .

# Adds new exported names to api.txt.
api:
	go test ./internal/checks/contract -run TestThePublicAPIOnlyGrows -update

ci:
	.ci/run
