# Each target installs what it needs on Debian; see docs/lab.md.

SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.NOTPARALLEL:

export PATH := $(shell scripts/find-go):$(PATH):/usr/sbin:/sbin
# Static binaries, and one set of compiled packages for all but the race detector.
export CGO_ENABLED := 0
export GOFLAGS := -trimpath $(GOFLAGS)
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo -E env "PATH=$(PATH)")

# The guests' kernel series. Debian 13 has no 6.1.
KERNELS ?= $(if $(shell grep -s '^12' /etc/debian_version),6.1 6.12,6.12)

LAB_TOOLS := ip=iproute2 ethtool nsenter=util-linux
TEST_TOOLS := $(LAB_TOOLS) git sysctl=procps script=bsdutils groupadd=passwd setpriv=util-linux tshark text2pcap=wireshark-common
TEST_TOOLS += tc=iproute2 nstat=iproute2 unshare=util-linux mount find=findutils getent=libc-bin
TEST_TOOLS += nft=nftables iptables
BPF_TOOLS := clang llvm-strip=llvm /usr/include/bpf/bpf_helpers.h=libbpf-dev /usr/include/linux/bpf.h=linux-libc-dev

BENCHMARK := scripts/need $(LAB_TOOLS) && $(AS_ROOT) go test -run '^$$' -bench . -benchtime 1x -timeout 30m

.PHONY: build release gobgp frr promtool demo demo-guest demo-frr test test-unit test-promises test-host test-guest
.PHONY: bench bench-packets bench-control bench-protocols lint generate check-generated deb clean

build:
	go build -o bin/ ./cmd/... ./scripts/netns/labflows

# The released versions, which the tests upgrade from and compare with.
release:
	@scripts/need git
	@scripts/build-release

demo: build
	@scripts/need $(LAB_TOOLS)
	$(AS_ROOT) scripts/netns/demo

demo-guest: build
	@scripts/need $(LAB_TOOLS)
	scripts/vm-run bash -c 'scripts/netns/demo srv6 && scripts/netns/demo mpls'

demo-frr: build frr
	@scripts/need $(LAB_TOOLS) tc=iproute2 unshare=util-linux mount
	scripts/vm-run -k 6.12 scripts/netns/demo-frr

test: export ALL_PARTS := yes
test: test-unit test-promises test-host test-guest
	@scripts/check-tests-ran $(patsubst %,bin/logs/%.log,unit promises host $(KERNELS:%=guest-%))

# The BGP peer of the tests has a module of its own, to keep it out of pccd's.
gobgp:
	go -C test/gobgp build -o ../../bin/ tool ./announce

frr:
	@scripts/get-frr

test-unit test-host: test-%: build release
	@scripts/need $(TEST_TOOLS)
	@scripts/test $*

test-promises: release
	@scripts/test promises

test-host: gobgp frr promtool

# It comes from a package that apt knows only once it has its lists.
promtool:
	@packaging/find-promtool >/dev/null 2>&1 || { scripts/need --update && packaging/find-promtool >/dev/null; }

test-guest: build release gobgp frr
	@scripts/need $(TEST_TOOLS)
	@scripts/test guest $(KERNELS)

# One at a time, so that none disturbs another.
bench: bench-packets bench-control bench-protocols

bench-packets: build
	$(BENCHMARK) ./test/bench/packets

bench-control: build
	@scripts/need $(LAB_TOOLS) /usr/lib/frr/pathd=frr
	go build -o bin/bench-control ./test/bench/control
	$(AS_ROOT) bin/bench-control

bench-protocols: build
	$(BENCHMARK) ./test/bench

lint:
	@scripts/need git shellcheck
	scripts/lint

generate:
	@scripts/need $(BPF_TOOLS)
	go generate ./...

check-generated:
	@scripts/need git $(BPF_TOOLS)
	scripts/check-generated

deb:
	packaging/build-deb

clean:
	rm -rf bin dist
