# Each target installs what it needs on Debian; see docs/lab.md.

SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.NOTPARALLEL:

export PATH := $(shell scripts/find-go):$(PATH):/usr/sbin:/sbin

.PHONY: build generate clean

build:
	CGO_ENABLED=0 go build -o bin/ ./cmd/...

generate:
	@scripts/need clang llvm-strip=llvm /usr/include/bpf/bpf_helpers.h=libbpf-dev
	go generate ./...

clean:
	rm -rf bin dist
